import type { Account } from '../support/api.js';

/** Mints a token with room to spare. `api` calls with it, and `query` posts one statement. */
export async function mintToken(account: Account, scopes: string[], fields: any = {}, headers = {}) {
  const rate_limit = { requests_per_minute: 100_000, ...fields.rate_limit };
  const minted = await account.post(`/projects/${account.projectId}/data-api/tokens`, {
    name: 'test',
    scopes,
    ...fields,
    rate_limit,
  });
  const api = account.as(minted.token, headers);
  return {
    ...(minted as { token: string; token_id: string; expires_at: string; rate_limit: object }),
    api,
    query: (query: string, params?: unknown[], more = {}) => api.call('POST', '/v1/query', { query, params }, more),
  };
}
