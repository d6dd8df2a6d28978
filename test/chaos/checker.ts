/** Each function resolves to what is wrong, as sentences. */

import { readdirSync } from 'node:fs';
import { Vault } from '../../shared/secrets/vault.js';
import { leftovers as mysqlLeftovers } from '../engines/mysql/copies/rig.js';
import { query } from '../support/postgres.js';
import { mysqldsIn, postmastersIn } from '../support/scratch.js';
import type { Installation } from './installation.js';
import type { Ledger } from './ledger.js';
import { stillRunning } from './processes.js';

export async function wrongRows(ledgers: Ledger[]) {
  return (await Promise.all(ledgers.map((ledger) => ledger.audit()))).flat();
}

export async function unfinishedWork({ admins }: Installation) {
  const rows = await admins[0].catalog(`
    SELECT 'job ' || coalesce(key, task_identifier) || ' has not ended' AS finding FROM graphile_worker.jobs
    UNION ALL SELECT 'tenant ' || name || ' is ' || status FROM tenants WHERE status NOT IN ('ready', 'failed')
    UNION ALL SELECT 'a deployment is ' || status FROM deployments WHERE status IN ('pending', 'running')
    UNION ALL SELECT 'branch ' || name || ' is ' || status FROM branches WHERE status NOT IN ('active', 'failed')
    UNION ALL SELECT 'a move has not ended' FROM moves
    UNION ALL SELECT 'route ' || name || ' is held' FROM routes WHERE held`);
  return rows.map(({ finding }) => finding as string);
}

/** Only a local cluster has a use for a slot, a physical one that keeps WAL for its archive. */
const ON_SERVER = `
  SELECT 'database ' || datname AS thing FROM pg_database
    WHERE datname <> ALL($1) AND datname !~ '^(postgres|template[01]|tenantry_catalog)$'
  UNION ALL SELECT 'role ' || rolname FROM pg_roles WHERE rolname !~ '^(pg_.*|tenantry)$' AND NOT (
    substring(rolname FROM '^(.*)_(?:read|write|admin|agent)$') = ANY($1) AND rolcanlogin AND NOT rolsuper
    OR substring(rolname FROM '^(.*)_(?:read|write|owner)$') = ANY($2)) IS TRUE
  UNION ALL SELECT 'slot ' || slot_name FROM pg_replication_slots WHERE slot_type = 'logical' OR NOT $3
  UNION ALL SELECT 'subscription ' || subname FROM pg_subscription`;

export async function leftovers({ admins, store }: Installation) {
  const [admin] = admins;
  const vault = new Vault(admin.env.TENANTRY_MASTER_KEY!);
  const servers = await admin.catalog('SELECT * FROM servers');
  const databases = await admin.catalog(`
    SELECT *, (kind = 'template' OR id IN (SELECT database_id FROM routes)) IS TRUE AS wanted FROM databases`);
  const things = databases
    .filter(({ wanted }) => !wanted)
    .map(({ kind, name }) => `the record of ${kind} database ${name}`);
  for (const { id, engine, kind, provider, address, superuser, sealed_password } of servers) {
    const here = databases.filter(({ server_id, wanted }) => wanted && server_id === id);
    if (provider === 'local' && kind === 'dedicated' && !here.some((database) => database.kind === 'tenant')) {
      things.push(`cluster ${id}`);
      continue;
    }
    if (engine !== 'postgres') continue;
    const url = `postgresql://${superuser}:${vault.decrypt(sealed_password)}@${address.host}:${address.port}/postgres`;
    const known = [here.map(({ name }) => name), here.map(({ family }) => family), provider === 'local'];
    things.push(...(await query(url, ON_SERVER, known)).map(({ thing }) => thing));
  }
  things.push(...(await mysqlLeftovers(admin)));
  const clusters = admins.flatMap(({ dataDir }) => [...postmastersIn(dataDir), ...mysqldsIn(dataDir)]);
  if (clusters.length > servers.filter(({ provider }) => provider === 'local').length) things.push('a running cluster');
  const files = readdirSync(store.folder, { recursive: true, encoding: 'utf8' });
  things.push(...files.filter((name) => name.endsWith('.partial')).map((name) => `file ${name}`));
  return things.map((thing) => `${thing} is left over`);
}

/** Once the nodes have stopped. */
export function survivors({ admins, children }: Installation) {
  const clusters = admins.flatMap(({ dataDir }) => [...postmastersIn(dataDir), ...mysqldsIn(dataDir)]);
  return [...stillRunning(children).map(({ identity }) => identity), ...clusters].map(
    (name) => `process ${name} is left over`,
  );
}
