import { createHash, randomBytes } from 'node:crypto';
import { GetObjectCommand, ListObjectsV2Command, PutObjectCommand } from '@aws-sdk/client-s3';
import t from 'tap';
import { backupsOf, command, NOTES, now, operate, read, replaceMachine, storedFiles, write } from '../backups/shop.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { startSeaweed } from './seaweed.js';

const Bucket = 'backups';
const s3 = await startSeaweed(Bucket);
t.teardown(() => s3.client.destroy());
let node = await startTenantry(undefined, {
  env: { ...s3.env, TENANTRY_BACKUP_STORE: `s3://${Bucket}/one/two/`, TENANTRY_BACKUP_EVERY_HOURS: '0' },
});
t.teardown(() => node.stop());
const account = await node.signUp();
await account.workspace('shop', { ddl: `${NOTES}; CREATE TABLE files (content bytea)` });
const { url } = await account.tenant('acme', 'shop');

const keys = async (Prefix: string) =>
  (await s3.client.send(new ListObjectsV2Command({ Bucket, Prefix }))).Contents?.map(({ Key }) => Key) ?? [];
const object = (path: string) => ({ Bucket, Key: `one/two/${path}` });
const download = async (path: string) =>
  Buffer.from(await (await s3.client.send(new GetObjectCommand(object(path)))).Body!.transformToByteArray());

t.test('a backup of several parts goes to the bucket, and comes back', async (t) => {
  const big = await account.tenant('big', 'shop');
  // gzip looks back only 32 kB, so the repeats stay as large as they are.
  await query(big.url, 'INSERT INTO files SELECT $1 FROM generate_series(1, 32)', [randomBytes(1 << 20)]);
  const digest = 'SELECT count(*), max(md5(content)), min(md5(content)) FROM files';
  const before = await query(big.url, digest);
  await account.post('/tenants/big/backup');
  const { storage_path, size_bytes, sha256 } = await until(
    'it is listed',
    async () => (await backupsOf(account, 'big'))[0],
  );
  const stored = await download(storage_path);
  t.ok(size_bytes > 32 << 20);
  t.same([stored.length, createHash('sha256').update(stored).digest('hex')], [size_bytes, sha256]);
  t.same(storedFiles(node), []);

  await query(big.url, 'TRUNCATE files');
  t.equal((await operate(account, 'big', 'rollback', { storage_path })).last_error, undefined);
  t.same(await query(big.url, digest), before);

  stored[stored.length >> 1] ^= 1;
  await s3.client.send(new PutObjectCommand({ ...object(storage_path), Body: stored }));
  t.match((await operate(account, 'big', 'rollback', { storage_path })).last_error, /nothing was changed: .*damaged/);
  t.same(await query(big.url, digest), before, 'one bit in the middle of the rows harms nothing');

  await account.delete('/tenants/big?hard=true');
  t.same(await keys('one/two/tenants/'), []);
});

t.test('a tenant is recovered from WAL in the bucket', async (t) => {
  const own = await account.tenant('own', 'shop', { isolation_level: 2 });
  await write(own.url, 'good');
  const timestamp = await now(own.url);
  await write(own.url, 'bad');
  t.equal((await operate(account, 'own', 'recover', { timestamp })).last_error, undefined);
  t.same(await read(own.url), ['good']);
  t.match((await keys('one/two/tenants/')).join(), /base\/.*wal\//);
  await account.delete('/tenants/own?hard=true');
  t.same(await keys('one/two/tenants/'), []);
});

t.test('the bucket and the master key bring the installation back', async (t) => {
  await write(url, 'kept');
  await node.operator.post('/backups');
  node = await replaceMachine(node);
  const refused = await command(node, ['restore'], { TENANTRY_BACKUP_S3_SECRET_KEY: 'wrong' });
  t.match(refused, { code: 1, stderr: /^The backup store cannot be used \(SignatureDoesNotMatch\): / });
  t.match(await command(node, ['restore']), { code: 0 });
  await node.start();
  t.same(await read(url), ['kept']);
});

t.test('a bucket that is down fails backups and rollbacks, and nothing else', async (t) => {
  const [{ storage_path }] = await backupsOf(account, 'acme');
  await write(url, 'live');
  s3.kill();
  const { status, body } = await account.call('POST', '/tenants/acme/backup');
  t.match({ status, ...body }, { status: 503, error: /The backup store cannot be used/ });
  t.notMatch(body.error, '127.0.0.1');
  t.match((await operate(account, 'acme', 'rollback', { storage_path })).last_error, /store cannot be used/);
  t.same(await read(url), ['kept', 'live']);
  t.match(await backupsOf(account, 'acme'), { length: 1 });
  t.notMatch(node.output, s3.env.TENANTRY_BACKUP_S3_SECRET_KEY);
});
