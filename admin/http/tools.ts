/** The routes that assistants get as tools. They are also all that a connected app's token reaches. */
import type { ApiRoute } from './route.js';

export interface Tool {
  /** As in `GET /tenants/{id}`. */
  route: string;
  /** In place of the route's, where the tool does less. */
  summary?: string;
  /** What an assistant must know beyond the route's summary. */
  advice?: string;
  /** It may delete or overwrite data, or cut clients off. */
  destructive?: true;
  /** Fields of the route that the tool always sends. */
  fixed?: Record<string, unknown>;
  /** Fields that the tool needs although the route does not. */
  required?: string[];
}

const QUERY =
  "`query` is in the database's own language: SQL with $1 (PostgreSQL) or ? (MySQL) for `params`, a call such as " +
  'db.orders.find({}).limit(5) (MongoDB), or one command (Redis). Send a number of over 15 digits as a string.';
const DATA_ONLY = `It cannot change the schema; do that in the workspace, then deploy. ${QUERY}`;

export const TOOLS: Record<string, Tool> = {
  list_workspaces: { route: 'GET /workspaces' },
  get_workspace: { route: 'GET /workspaces/{id}' },
  create_workspace: {
    route: 'POST /workspaces',
    advice: 'In mode `tenant` its schema is a blueprint for tenants; in mode `control` it is a plain database.',
  },
  get_schema: { route: 'GET /workspaces/{id}/schema' },
  get_diff: { route: 'GET /workspaces/{id}/diff', advice: 'Show it to the user. `deploy` needs its digest.' },
  query_workspace: {
    route: 'POST /workspaces/{id}/queries',
    advice: `Schema changes made here reach tenants with the next deployment. ${QUERY}`,
    destructive: true,
  },
  list_blueprints: { route: 'GET /blueprints' },
  list_versions: { route: 'GET /blueprints/{name}/versions' },
  get_drift: { route: 'GET /blueprints/{name}/drift' },
  deploy: {
    route: 'POST /deployments',
    advice: 'First show the user the result of `get_diff`, and pass its digest. Follow the job with `get_deployment`.',
    destructive: true,
    fixed: { runner_id: undefined },
    required: ['expected_digest'],
  },
  get_deployment: { route: 'GET /deployments/{job_id}' },
  list_tenants: { route: 'GET /tenants' },
  get_tenant: { route: 'GET /tenants/{id}' },
  create_tenant: {
    route: 'POST /tenants',
    advice: "A blueprint's first tenant seals the changes that are pending, and then needs the digest of `get_diff`.",
  },
  suspend_tenant: { route: 'POST /tenants/{id}/suspend', destructive: true },
  resume_tenant: { route: 'POST /tenants/{id}/resume' },
  query_tenant: { route: 'POST /tenants/{id}/query', advice: DATA_ONLY, destructive: true },
  query_all_tenants: {
    route: 'POST /admin/query',
    summary: 'Run a query in every tenant of a blueprint',
    advice: DATA_ONLY,
    destructive: true,
    fixed: { all_tenants: true, tenant_id: undefined },
  },
  get_logs: { route: 'GET /tenants/{id}/logs' },
  get_metrics: { route: 'GET /tenants/{id}/metrics' },
  list_backups: { route: 'GET /tenants/{id}/backups' },
  backup_tenant: { route: 'POST /tenants/{id}/backup' },
  list_branches: { route: 'GET /projects/{id}/branches' },
  create_branch: { route: 'POST /projects/{id}/branches', advice: '`lifespan` is such as 90m, 7d or forever.' },
  query_branch: { route: 'POST /projects/{id}/branches/{name}/query', advice: QUERY, destructive: true },
  delete_branch: { route: 'DELETE /projects/{id}/branches/{name}', destructive: true },
};

const OPEN_TO_APPS = new Set([
  ...Object.values(TOOLS).map(({ route }) => route),
  'POST /mcp',
  'GET /mcp',
  // Where the query routes leave a large result.
  'GET /projects/{id}/results/{result_id}',
  'DELETE /projects/{id}/results/{result_id}',
]);

export function nameOf({ method, path }: Pick<ApiRoute, 'method' | 'path'>): string {
  return `${method.toUpperCase()} ${path}`;
}

export function isOpenToApps(route: ApiRoute): boolean {
  return OPEN_TO_APPS.has(nameOf(route));
}
