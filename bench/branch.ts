/** Branching a 100 MB database: idle against a bare CREATE DATABASE … TEMPLATE, busy against pg_dump | pg_restore. */
import { connect, query, withParts } from '../test/support/postgres.js';
import { pgProgram, run } from '../test/support/programs.js';
import { startTenantry } from '../test/support/tenantry.js';
import { alternate, milliseconds, numberFlags, report } from './measure.js';

const { rounds, megabytes } = numberFlags({ rounds: 5, megabytes: 100 });
const node = await startTenantry(undefined, { onDisk: true });
const account = await node.signUp();
const branches = `/projects/${account.projectId}/branches`;
await account.patch(`/projects/${account.projectId}`, { storage_quota_gib: 5 });
const main = await account.get(`${branches}/main`);
await query(
  main.direct_url,
  `CREATE TABLE event AS SELECT id, now() AS at, repeat(md5(id::text), 6) AS body FROM generate_series(1, ${megabytes * 3600}) id;
   ALTER TABLE event ADD PRIMARY KEY (id)`,
);
const source = await node.physicalUrl(main.database_url);
const sourceName = new URL(source).pathname.slice(1);
const server = await connect(node.serverUrl);

async function branch() {
  await server.query('CHECKPOINT');
  const took = await milliseconds(() => account.post(branches, { name: 'copy' }));
  const copy = await account.get(`${branches}/copy`);
  if (copy.status !== 'active') throw new Error(`The branch is ${copy.status}: ${copy.last_error}`);
  await account.delete(`${branches}/copy`);
  return took;
}

async function bare(make: () => Promise<unknown>) {
  await server.query('CHECKPOINT');
  const took = await milliseconds(make);
  await server.query('DROP DATABASE bare');
  return took;
}

async function dumpAndRestore() {
  await server.query('CREATE DATABASE bare');
  const { password, username, port } = new URL(source);
  const env = { PGHOST: '127.0.0.1', PGPORT: port, PGUSER: username, PGPASSWORD: password };
  const pipeline = [
    '-o',
    'pipefail',
    '-c',
    '"$0" -Fc "$1" | "$2" -d bare',
    pgProgram('pg_dump'),
    sourceName,
    pgProgram('pg_restore'),
  ];
  const { code, stderr } = await run('bash', pipeline, { env });
  if (code !== 0) throw new Error(stderr);
  await query(withParts(source, { pathname: 'bare' }), 'SELECT FROM event LIMIT 1');
}

const compare = ({ ours, theirs }) => `${ours.toFixed(0)} ms against ${theirs.toFixed(0)} ms`;
const idle = await alternate(rounds, {
  // A client has just used the source, so the proxy holds an idle backend there.
  ours: () => query(main.database_url, 'SELECT 1').then(branch),
  theirs: () => bare(() => server.query(`CREATE DATABASE bare TEMPLATE ${sourceName}`)),
});
report('idle source ÷ CREATE DATABASE … TEMPLATE', idle.ours / idle.theirs, { atMost: 2 }, compare(idle));

const client = await connect(main.database_url);
let busy = true;
const traffic = (async () => {
  while (busy) await client.query('UPDATE event SET at = now() WHERE id = 1; SELECT pg_sleep(0.005)');
})();
const loaded = await alternate(rounds, { ours: branch, theirs: () => bare(dumpAndRestore) });
busy = false;
await traffic;
report('busy source ÷ pg_dump | pg_restore', loaded.ours / loaded.theirs, { atMost: 1 }, compare(loaded));
await node.stop();
