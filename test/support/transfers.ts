import { createClient } from '../../shared/client/admin.js';
import type { Account } from './api.js';

/** Loads and exports of one blueprint's tenants. A load resolves to its `last_error`, once it has ended. */
export function transfersOf(account: Account, blueprint: string) {
  const client = createClient({ url: account.baseUrl, token: account.apiKey });
  const outcome = async (id: string): Promise<string | undefined> =>
    (await account.tenantBecomes(id, 'ready')).last_error;
  return {
    async exported(id: string) {
      const response = await client.download('/tenants/{id}/export', { path: { id }, query: { blueprint } });
      return Buffer.from(await response.arrayBuffer());
    },
    async loadFile(id: string, file: Buffer | string, options = {}) {
      await client.upload('/tenants/{id}/load', new Blob([file as any]), {
        path: { id },
        query: { blueprint, ...options },
      });
      return outcome(id);
    },
    async loadLive(id: string, connection: string, options = {}) {
      await account.post(`/tenants/${id}/load`, { blueprint, connection, ...options });
      return outcome(id);
    },
  };
}
