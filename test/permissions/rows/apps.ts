import { NO_ID, type Row } from '../row.js';

const TOOLS_LIST = { jsonrpc: '2.0', id: 1, method: 'tools/list' };

export const rows: Row[] = [
  ['GET /.well-known/oauth-protected-resource', 'anyone', 200],
  ['GET /.well-known/oauth-protected-resource/mcp', 'anyone', 200],
  ['GET /.well-known/oauth-authorization-server', 'anyone', 200],
  ['POST /oauth/register', 'anyone', 400],
  ['GET /oauth/authorize', 'anyone', 400],
  ['GET /oauth/consent', 'anyone', 400],
  ['POST /oauth/consent', 'login project', 400, { body: { approve: false } }],
  ['POST /oauth/token', 'anyone', 400],
  ['POST /oauth/revoke', 'anyone', 400],
  ['GET /oauth/connections', 'read project', 200],
  [`DELETE /oauth/connections/${NO_ID}`, 'person project', 404],
  // 406 is the SDK's answer to one who is admitted, but does not say that they accept a stream.
  ['POST /mcp', 'read any', 406, { body: TOOLS_LIST }],
  ['GET /mcp', 'read any', 405],
  [`GET /projects/:project/results/${NO_ID}`, 'read any', 404],
  [`DELETE /projects/:project/results/${NO_ID}`, 'read any', 404],
];

/** All that a connected app may call, whatever its scope. */
export const FOR_APPS = `
  GET /workspaces, POST /workspaces, GET /workspaces/{id}, GET /workspaces/{id}/schema, GET /workspaces/{id}/diff,
  POST /workspaces/{id}/queries, GET /blueprints, GET /blueprints/{name}/versions, GET /blueprints/{name}/drift,
  POST /deployments, GET /deployments/{job_id}, GET /tenants, POST /tenants, GET /tenants/{id},
  POST /tenants/{id}/suspend, POST /tenants/{id}/resume, POST /tenants/{id}/query, POST /admin/query,
  GET /tenants/{id}/logs, GET /tenants/{id}/metrics, GET /tenants/{id}/backups, POST /tenants/{id}/backup,
  GET /projects/{id}/branches, POST /projects/{id}/branches, POST /projects/{id}/branches/{name}/query,
  DELETE /projects/{id}/branches/{name}, GET /projects/{id}/results/{result_id},
  DELETE /projects/{id}/results/{result_id}, POST /mcp, GET /mcp`
  .trim()
  .split(/,\s+/);
