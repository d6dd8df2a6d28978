import { newBlueprint } from '../blueprints/fixtures.js';
import type { Account } from '../support/api.js';
import { query } from '../support/postgres.js';

export const LEDGER = 'CREATE TABLE t (amount int, note text)';

/** A blueprint at 1.1 with tenants a and b, which hold `rows`. */
export async function newFleet(account: Account, ddl = LEDGER, rows = "INSERT INTO t VALUES (5, 'five')") {
  const app = await newBlueprint(account, ddl);
  const [a, b] = [await app.tenant('a'), await app.tenant('b')];
  for (const { url } of [a, b]) await query(url, rows);
  return {
    ...app,
    a,
    b,
    step: (statement: string) => account.post(`${app.path}/diff`, { statement }),
    withdraw: (version: string, body = {}) =>
      account.call('POST', `/blueprints/${app.name}/versions/${version}/withdraw`, body),
    databaseOf: async ({ tenant_id }: { tenant_id: string }) =>
      (await account.get(`/tenants/${tenant_id}`)).databases[0],
    /** Keeps or dismisses every pending change. */
    async decide(decision: 'keep' | 'dismiss') {
      for (const { id } of (await app.diff()).changes) {
        await (decision === 'keep'
          ? account.post(`${app.path}/diff/${id}/keep`)
          : account.delete(`${app.path}/diff/${id}`));
      }
    },
  };
}
