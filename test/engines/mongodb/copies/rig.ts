import type { Collection } from 'mongodb';
import { bucketsRoles } from '../../../../admin/engines/mongodb/databases/rights.js';
import type { Account } from '../../../support/api.js';
import type { TenantryNode } from '../../../support/tenantry.js';
import { until } from '../../../support/wait.js';
import { physicalUrl, superuserUrl, withDb } from '../support.js';
import { contentsOf } from './corpus.js';

/** The blueprint `shop`, with a ledger, and short ways to use its tenants. */
export async function startCopies(node: TenantryNode, account: Account) {
  const workspace = await account.post('/workspaces', { name: 'shop', database: 'MongoDB', mode: 'tenant' });
  await withDb(workspace.connection_string, (db) => db.createCollection('ledger'));
  const ledger = <Result>(url: string, work: (ledger: Collection) => Promise<Result>) =>
    withDb(url, (db) => work(db.collection('ledger')));
  return {
    workspaceUrl: workspace.connection_string as string,
    direct: (url: string) => physicalUrl(node, url),
    contents: async (url: string) => contentsOf(await physicalUrl(node, url)),
    write: (url: string, entry: string) => ledger(url, (all) => all.insertOne({ entry })),
    entries: (url: string) => ledger(url, (all) => all.distinct('entry')),
    /** A time after which the oplog has nothing yet. Its clock moves in steps, and so may be behind this one. */
    async now(url: string) {
      const time = new Date();
      await withDb(await physicalUrl(node, url), (db) =>
        until("the oplog's clock has passed it", async () => {
          await db.client.db('admin').collection('pulse').insertOne({});
          return (
            (await db.client
              .db('local')
              .collection('oplog.rs')
              .findOne({}, { sort: { $natural: -1 } }))!.wall > time
          );
        }),
      );
      return time.toISOString();
    },
    tenant: async (id: string, place = {}): Promise<string> => (await account.tenant(id, 'shop', place)).url,
    move: (id: string, isolation_level: number, region?: string) =>
      account.patch(`/tenants/${id}/isolation`, { blueprint: 'shop', isolation_level, region }),
    /** Resolves to the tenant once its operation has ended well. */
    async settled(id: string) {
      const tenant = await account.tenantBecomes(id, 'ready');
      if (tenant.last_error) throw new Error(tenant.last_error);
      return tenant;
    },
  };
}

/** The databases, logins and exchanges on MongoDB servers that serve no route, and the logins of routes that are fenced. */
export async function leftovers(node: TenantryNode) {
  const servers = await node.catalog(`
    SELECT *, ARRAY(SELECT d.name FROM databases d JOIN routes ON database_id = d.id WHERE server_id = servers.id) AS names
    FROM servers WHERE engine = 'mongodb' AND evacuated_at IS NULL`);
  const things: string[] = [];
  for (const server of servers) {
    // The driver would take port 0 for its default, where some other server may listen.
    if (!server.address.port) {
      things.push('a server that is not running');
      continue;
    }
    await withDb(superuserUrl(node, server, 'admin'), async (admin) => {
      const unwanted = { $nin: ['admin', 'config', 'local', ...server.names] };
      const { databases } = await admin.command({ listDatabases: 1, nameOnly: true, filter: { name: unwanted } });
      const found = {
        database: databases.map(({ name }: any) => name),
        login: await admin.collection('system.users').distinct('_id', { $or: [{ db: unwanted }, { roles: [] }] }),
        role: await admin.collection('system.roles').distinct('_id', {
          $or: [{ db: unwanted }, { db: 'admin', role: { $nin: server.names.flatMap(bucketsRoles) } }],
        }),
        exchange: await admin.collection('tenantry_exchanges').distinct('_id'),
      };
      things.push(...Object.entries(found).flatMap(([kind, names]) => names.map((name: string) => `${kind} ${name}`)));
    });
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
