import { Vault } from '../../../../shared/secrets/vault.js';
import type { Account } from '../../../support/api.js';
import type { TenantryNode } from '../../../support/tenantry.js';
import { until } from '../../../support/wait.js';
import { newBlueprint } from '../blueprints.js';
import { physicalUrl, query } from '../support.js';
import { CORPUS, contentsOf } from './corpus.js';
import { LEDGER } from './writers.js';

/** A blueprint with a ledger, and short ways past the proxy to whatever database stands behind a connection string. */
export async function startCopies(node: TenantryNode, account: Account) {
  const blueprint = await newBlueprint(node, account, LEDGER);
  const run = async (url: string, text: string) => query(await physicalUrl(node, url, 'owner'), text);
  return {
    blueprint,
    run,
    contents: async (url: string) => contentsOf(await physicalUrl(node, url, 'owner')),
    write: (url: string, entry: string) => run(url, `INSERT INTO ledger (entry) VALUES ('${entry}')`),
    entries: async (url: string) => (await run(url, 'SELECT entry FROM ledger ORDER BY id')).map(({ entry }) => entry),
    now: async (url: string): Promise<string> =>
      (await run(url, "SELECT date_format(utc_timestamp(6), '%Y-%m-%dT%T.%fZ') AS now"))[0].now,
    async tenant(id: string, { corpus = false, ...place }: Record<string, unknown> = {}): Promise<string> {
      const { url } = await account.tenant(id, blueprint.name, place);
      if (corpus) await run(url, CORPUS);
      return url;
    },
    move: (id: string, isolation_level: number, region?: string) =>
      account.patch(`/tenants/${id}/isolation`, { blueprint: blueprint.name, isolation_level, region }),
    /** Resolves to the tenant once its operation has ended well. */
    async settled(id: string) {
      const tenant = await account.tenantBecomes(id, 'ready');
      if (tenant.last_error) throw new Error(tenant.last_error);
      return tenant;
    },
  };
}

/** The databases and logins on MySQL servers that serve no route, and the logins of routes that are locked. */
export async function leftovers(node: TenantryNode) {
  const vault = new Vault(node.env.TENANTRY_MASTER_KEY!);
  const servers = await node.catalog(`
    SELECT address, superuser, sealed_password,
      ARRAY(SELECT d.name FROM databases d JOIN routes ON database_id = d.id WHERE server_id = servers.id) AS names
    FROM servers WHERE engine = 'mysql' AND evacuated_at IS NULL`);
  const things: string[] = [];
  for (const { address, superuser, sealed_password, names } of servers) {
    // The driver would take port 0 for its default, where some other server may listen.
    if (!address.port) {
      things.push('a server that is not running');
      continue;
    }
    const found = await query(
      `mysql://${superuser}:${vault.decrypt(sealed_password)}@${address.host}:${address.port}`,
      `WITH wanted AS (SELECT SCHEMA_NAME AS name FROM information_schema.SCHEMATA WHERE SCHEMA_NAME IN (?))
       SELECT concat('database ', SCHEMA_NAME) AS thing FROM information_schema.SCHEMATA WHERE SCHEMA_NAME NOT IN (?)
       UNION ALL SELECT concat('login ', User) FROM mysql.user WHERE User REGEXP '^td_.*_(read|write|owner)$'
         AND (account_locked = 'Y' OR substr(User, 4, 23) NOT IN (SELECT left(sha2(name, 256), 23) FROM wanted))`,
      [
        ['', ...names],
        ['mysql', 'sys', 'information_schema', 'performance_schema', ...names],
      ],
    );
    things.push(...found.map(({ thing }) => thing));
  }
  return things;
}

export function nothingIsLeft(node: TenantryNode) {
  return until('nothing is left over', async () => {
    const things = await leftovers(node);
    if (things.length > 0) throw new Error(String(things));
    return true;
  });
}
