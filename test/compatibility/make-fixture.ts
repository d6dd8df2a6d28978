/**
 * Records an installation as this commit writes it, in fixtures/<version>, for later commits to open. Run it for each
 * release, with PostgreSQL 15: `npm run fixture`. Its keys are made for it and guard nothing.
 */
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hardenSql } from '../../admin/engines/postgres/databases/privileges.js';
import { VERSION } from '../../shared/version.js';
import { NOTES, write } from '../backups/shop.js';
import { mintToken } from '../data-api/tokens.js';
import { query, withParts } from '../support/postgres.js';
import { pgProgram, ROOT } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';

const OLDEST_POSTGRES = 15;
/** Not the cluster, which only one version of PostgreSQL could open, and not the certificates. */
const OWN_FILES = ['tenantry.json', 'master.key', 'operator.token', 'embedded.json', 'backups'];

/** Shows pg_dump what Tenantry hides from it, and gives the statements that hide it again. */
const UNHIDE = `
  SET session_replication_role = replica;
  CREATE TEMP TABLE hidden AS
    SELECT format('ALTER EXTENSION plpgsql DROP %s %s;', type, identity) AS unhide,
      format('ALTER EXTENSION plpgsql ADD %s %s;', type, identity) AS hide
    FROM pg_depend, pg_identify_object(classid, objid, 0)
    WHERE deptype = 'e' AND objid >= 16384 AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'plpgsql')
    UNION ALL SELECT format('UPDATE pg_trigger SET tgisinternal = false WHERE oid = %s', oid),
      format('UPDATE pg_trigger SET tgisinternal = true WHERE tgrelid = %L::regclass AND tgname = %L;', tgrelid::regclass, tgname)
    FROM pg_trigger WHERE tgisinternal AND tgconstraint = 0;
  DO $$ DECLARE step text; BEGIN FOR step IN SELECT unhide FROM hidden LOOP EXECUTE step; END LOOP; END $$;
  SELECT hide FROM hidden`;

const output = (program: string, ...args: string[]) =>
  execFileSync(program, args, { cwd: ROOT, encoding: 'utf8', maxBuffer: 1 << 26 }).trim();

if (output('git', 'status', '--porcelain', '--', '.', ':!test')) {
  throw new Error('Commit your changes first: the fixture names the commit that made it.');
}
if (!output(pgProgram('pg_dump'), '--version').includes(`) ${OLDEST_POSTGRES}.`)) {
  throw new Error(`Set TENANTRY_PG_BIN to PostgreSQL ${OLDEST_POSTGRES}, whose dumps every supported version loads.`);
}

const node = await startTenantry(undefined, {
  env: { TENANTRY_MASTER_KEY: undefined, TENANTRY_OPERATOR_TOKEN: undefined },
});
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: NOTES });
const acme = await account.tenant('acme', 'shop');
await write(acme.url, 'first');
const [storagePath] = (await account.post('/tenants/acme/backup')).paths;
await write(acme.url, 'second');
await query(shop.url, 'ALTER TABLE notes ADD deployed text');
await account.deploy('shop');
await query(shop.url, 'ALTER TABLE notes ADD pending text');
const main = await account.get(`/projects/${account.projectId}/branches/main`);
await query(main.database_url, NOTES);
await write(main.database_url, 'on main');
const { token } = await mintToken(account, ['query:read']);
await node.catalog('DELETE FROM certificate_authority');
await node.api.as(readFileSync(join(node.dataDir, 'operator.token'), 'utf8').trim()).post('/backups');
// The cluster outlives the node.
await node.kill();

const databases = await node.catalog('SELECT name AS datname, family FROM databases WHERE drop_after IS NULL');
const hiding: string[] = [];
for (const { datname, family } of databases) {
  const steps = await query(withParts(node.serverUrl, { pathname: datname }), `SET search_path = ''; ${UNHIDE}`);
  hiding.push(`\\connect ${datname}`, 'SET session_replication_role = replica;', ...steps.map(({ hide }) => hide));
  // pg_dump leaves out the rights on built-in functions, whose signatures differ between versions.
  hiding.push(hardenSql(family));
}

function dumpCluster(url: string) {
  // pg_dumpall does not hand a URL's password on to pg_dump.
  process.env.PGPASSWORD = new URL(url).password;
  return output(pgProgram('pg_dumpall'), `--dbname=${url}`)
    .replace(/^(\\(un)?restrict .*|CREATE ROLE tenantry;)\n/gm, '')
    .replace(/ LOCALE_PROVIDER = libc LOCALE = '.*?'/g, '');
}

const content = scratchFolder();
for (const name of OWN_FILES) cpSync(join(node.dataDir, name), join(content, 'data', name), { recursive: true });
writeFileSync(join(content, 'cluster.sql'), [dumpCluster(node.serverUrl), ...hiding, ''].join('\n'));
writeFileSync(join(content, 'catalog.sql'), dumpCluster(node.joinUrl));
const { apiKey, proxyPassword, projectId, login } = account;
const urls = { shop: shop.url, acme: acme.url, main: main.database_url };
writeFileSync(
  join(content, 'facts.json'),
  JSON.stringify({ apiKey, proxyPassword, projectId, login, token, urls, storagePath }),
);

const folder = join(import.meta.dirname, 'fixtures', VERSION);
mkdirSync(folder, { recursive: true });
output(
  'tar',
  '-czf',
  join(folder, 'installation.tar.gz'),
  '-C',
  content,
  'data',
  'cluster.sql',
  'catalog.sql',
  'facts.json',
);
const [commit, subject] = output('git', 'log', '-1', '--format=%H%n%s').split('\n');
writeFileSync(join(folder, 'made-by.json'), `${JSON.stringify({ commit, subject }, null, 2)}\n`);
console.log(`Wrote ${folder}`);
