/** Raises the version of each stored format by one. Nothing may then be read as if it were today's. */
import { readFileSync, writeFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { Readable } from 'node:stream';
import t from 'tap';
import { encrypt } from '../../admin/backup-store/encryption.js';
import { Vault } from '../../shared/secrets/vault.js';
import { command, NOTES, operate, read, replaceMachine, storedFiles, write } from '../backups/shop.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';

const node = await startTenantry(t);
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: NOTES });
const { url } = await account.tenant('acme', 'shop');
await node.catalog("INSERT INTO kysely_migration VALUES ('999-later', '2999-01-01T00:00:00Z')");
await node.operator.post('/backups');
await node.catalog("DELETE FROM kysely_migration WHERE name = '999-later'");

const refused = (what: string) => ({ code: 1, stderr: new RegExp(`${what}.* by a newer Tenantry`) });

t.test('a file of a backup', async (t) => {
  const [storage_path] = (await account.post('/tenants/acme/backup')).paths;
  await write(url, 'live');
  const path = join(node.dataDir, 'backups', storage_path);
  const bytes = readFileSync(path);
  bytes['TENANTRY'.length]++;
  writeFileSync(path, bytes);
  t.match((await operate(account, 'acme', 'rollback', { storage_path })).last_error, /newer Tenantry/);
  t.same(await read(url), ['live']);
});

t.test("a tenant's version record", async (t) => {
  await query(await node.physicalUrl(url), 'UPDATE _tenantry.version SET format = format + 1');
  await query(shop.url, 'ALTER TABLE notes ADD tag text');
  t.match(await account.deploy('shop'), { status: 'failed', errors: [/newer Tenantry/] });
});

t.test('a sealed secret', async (t) => {
  await node.catalog("UPDATE installation SET key_check = replace(key_check, 'v1.', 'v2.')");
  await node.stop();
  t.match(await command(node, ['up']), refused('secret was encrypted'));
});

t.test('the data directory', async (t) => {
  const path = join(node.dataDir, 'tenantry.json');
  const identity = JSON.parse(readFileSync(path, 'utf8'));
  writeFileSync(path, JSON.stringify({ ...identity, format: identity.format + 1 }));
  t.match(await command(node, ['up']), refused('data directory'));
});

t.test("the catalog, and a backup's manifest", async (t) => {
  const empty = await replaceMachine(node);
  t.match(await command(empty, ['restore']), refused('catalog was written'));
  const key = storedFiles(empty).find((key) => /^catalog.*manifest$/.test(key))!;
  const manifest = Readable.from([Buffer.from('{"format":3}')]);
  await writeFile(
    join(empty.dataDir, 'backups', key),
    encrypt(new Vault(node.env.TENANTRY_MASTER_KEY!), key, manifest),
  );
  t.match(await command(empty, ['restore']), refused(`${dirname(key)}: The backup`));
});
