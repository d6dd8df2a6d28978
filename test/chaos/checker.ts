/** Each function resolves to what is wrong, as sentences. */

import { readdirSync } from 'node:fs';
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

export async function leftovers({ admins, engines, store, localServers }: Installation) {
  const [admin] = admins;
  const rows = await admin.catalog(`
    SELECT 'the record of ' || kind || ' database ' || name AS thing FROM databases
      WHERE kind <> 'template' AND NOT EXISTS (SELECT FROM routes WHERE database_id = databases.id)
    UNION ALL SELECT 'cluster ' || id FROM servers WHERE provider = 'local' AND kind = 'dedicated' AND NOT EXISTS (
      SELECT FROM databases d JOIN routes ON database_id = d.id WHERE server_id = servers.id AND d.kind = 'tenant')`);
  const things: string[] = rows.map(({ thing }) => thing);
  for (const engine of engines) things.push(...(await engine.leftovers(admin)));
  if (localServers().length > (await admin.catalog("SELECT FROM servers WHERE provider = 'local'")).length)
    things.push('a running cluster');
  const files = readdirSync(store.folder, { recursive: true, encoding: 'utf8' });
  things.push(...files.filter((name) => name.endsWith('.partial')).map((name) => `file ${name}`));
  return things.map((thing) => `${thing} is left over`);
}

/** Once the nodes have stopped. */
export function survivors({ children, localServers }: Installation) {
  return [...stillRunning(children).map(({ identity }) => identity), ...localServers()].map(
    (name) => `process ${name} is left over`,
  );
}
