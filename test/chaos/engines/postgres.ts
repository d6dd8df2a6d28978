import { Vault } from '../../../shared/secrets/vault.js';
import { connect, query } from '../../support/postgres.js';
import { postmastersIn } from '../../support/scratch.js';
import type { TenantryNode } from '../../support/tenantry.js';
import { type ChaosEngine, CONNECT_MS, DEDICATED, QUERY_MS, shared } from '../engine.js';

/** Only a local cluster has a use for a slot, a physical one that keeps WAL for its archive. */
const ON_SERVER = `
  SELECT 'database ' || datname AS thing FROM pg_database
    WHERE datname <> ALL($1) AND datname !~ '^(postgres|template[01]|tenantry_catalog)$'
  UNION ALL SELECT 'role ' || rolname FROM pg_roles WHERE rolname !~ '^(pg_.*|tenantry)$' AND NOT (
    substring(rolname FROM '^(.*)_(?:read|write|admin|agent)$') = ANY($1) AND rolcanlogin AND NOT rolsuper
    OR substring(rolname FROM '^(.*)_(?:read|write|owner)$') = ANY($2)) IS TRUE
  UNION ALL SELECT 'slot ' || slot_name FROM pg_replication_slots WHERE slot_type = 'logical' OR NOT $3
  UNION ALL SELECT 'subscription ' || subname FROM pg_subscription`;

async function leftovers(admin: TenantryNode) {
  const vault = new Vault(admin.env.TENANTRY_MASTER_KEY!);
  const wanted = await admin.catalog(
    "SELECT * FROM databases WHERE kind = 'template' OR id IN (SELECT database_id FROM routes)",
  );
  const things: string[] = [];
  for (const server of await admin.catalog("SELECT * FROM servers WHERE engine = 'postgres'")) {
    const { id, provider, address, superuser, sealed_password } = server;
    const here = wanted.filter(({ server_id }) => server_id === id);
    // The driver would take port 0 for its default, where some other server may listen.
    if (!address.port) {
      things.push('a server that is not running');
      continue;
    }
    const url = `postgresql://${superuser}:${vault.decrypt(sealed_password)}@${address.host}:${address.port}/postgres`;
    const known = [here.map(({ name }) => name), here.map(({ family }) => family), provider === 'local'];
    things.push(...(await query(url, ON_SERVER, known)).map(({ thing }) => thing));
  }
  return things;
}

export const POSTGRES: ChaosEngine = {
  database: 'PostgreSQL',
  blueprint: 'books',
  prefix: '',
  scheme: 'postgresql',
  portOf: (proxy) => proxy.proxyPort,
  places: [shared('local'), shared('east'), shared('west'), DEDICATED],
  processesIn: postmastersIn,
  ledger: ['CREATE TABLE ledger (id bigserial, tenant text NOT NULL, n int NOT NULL)'],
  change: (n) => [
    `ALTER TABLE ledger ADD c${n} int`,
    ...(n % 3 ? [] : [`CREATE INDEX CONCURRENTLY ON ledger (c${n})`]),
  ],
  async connect(url) {
    const client = await connect(url, { connectionTimeoutMillis: CONNECT_MS, query_timeout: QUERY_MS });
    const text = 'INSERT INTO ledger (tenant, n) VALUES ($1, $2)';
    return {
      insert: (values, prepared) => client.query({ text, values, name: prepared ? 'add' : undefined }),
      begin: () => client.query('BEGIN'),
      commit: async () => (await client.query('COMMIT')).command !== 'ROLLBACK',
      destroy: () => client.connection.stream.destroy(),
    };
  },
  readRows: (url) => query(url, 'SELECT id, tenant, n FROM ledger'),
  leftovers,
};
