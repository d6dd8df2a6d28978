import { APP_SCOPES } from '../../shared/catalog/tables/apps.js';
import { originOf } from '../http/origin.js';
import { type ApiRoute, openRoute } from '../http/route.js';
import { GRANT_TYPES } from './clients.js';

export const RESOURCE_METADATA = '/.well-known/oauth-protected-resource';

function document(path: string, summary: string, fields: (origin: string) => object): ApiRoute {
  return openRoute('public', {
    method: 'get',
    path,
    summary,
    handle: async (request) => request.http.json({ ...fields(originOf(request).origin), scopes_supported: APP_SCOPES }),
  });
}

export const discoveryRoutes = [
  ...[RESOURCE_METADATA, `${RESOURCE_METADATA}/mcp`].map((path) =>
    document(path, 'Who issues tokens for /mcp (RFC 9728)', (origin) => ({
      resource: `${origin}/mcp`,
      resource_name: 'Tenantry',
      authorization_servers: [origin],
      bearer_methods_supported: ['header'],
    })),
  ),
  document('/.well-known/oauth-authorization-server', "OAuth's endpoints and options (RFC 8414)", (origin) => ({
    issuer: origin,
    authorization_endpoint: `${origin}/oauth/authorize`,
    token_endpoint: `${origin}/oauth/token`,
    registration_endpoint: `${origin}/oauth/register`,
    revocation_endpoint: `${origin}/oauth/revoke`,
    response_types_supported: ['code'],
    response_modes_supported: ['query'],
    grant_types_supported: GRANT_TYPES,
    code_challenge_methods_supported: ['S256'],
    token_endpoint_auth_methods_supported: ['none'],
    revocation_endpoint_auth_methods_supported: ['none'],
  })),
];
