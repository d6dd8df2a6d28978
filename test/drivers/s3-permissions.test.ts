import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { ListObjectsV2Command } from '@aws-sdk/client-s3';
import t from 'tap';
import { outcome } from '../accounts/people.js';
import { NOTES } from '../backups/shop.js';
import { startTenantry } from '../support/tenantry.js';
import { startSeaweed } from './seaweed.js';

const Bucket = 'backups';
const s3 = await startSeaweed(Bucket);
t.teardown(() => s3.client.destroy());

/** Stands before the bucket as a policy would, and denies the requests that match. */
let denied = /^$/;
const policy = createServer((incoming, reply) => {
  const { method, url, headers } = incoming;
  if (denied.test(`${method} ${url}`)) {
    incoming.resume().on('end', () => reply.writeHead(403).end('<Error><Code>AccessDenied</Code></Error>'));
    return;
  }
  const passed = request(s3.env.TENANTRY_BACKUP_S3_ENDPOINT + url, { method, headers }, (answer) =>
    answer.pipe(reply.writeHead(answer.statusCode!, answer.headers)),
  );
  incoming.pipe(passed);
}).listen(0, '127.0.0.1');
await once(policy, 'listening');
policy.unref();

const env = {
  ...s3.env,
  TENANTRY_BACKUP_S3_ENDPOINT: `http://127.0.0.1:${(policy.address() as any).port}`,
  TENANTRY_BACKUP_STORE: `s3://${Bucket}`,
};
const node = await startTenantry(t, { env });
const account = await node.signUp();
await account.workspace('shop', { ddl: NOTES });
await account.tenant('acme', 'shop');
const keys = async (Prefix: string) =>
  (await s3.client.send(new ListObjectsV2Command({ Bucket, Prefix }))).Contents ?? [];
const problems = async () => (await node.operator.get('/diagnosis')).store.problems;

const PERMISSIONS = {
  PutObject: /^PUT /,
  GetObject: /^GET .*x-id=GetObject/,
  ListBucket: /^GET .*list-type=2/,
  DeleteObject: /^DELETE (?!.*uploadId)/,
  ListBucketMultipartUploads: /^GET .*[?&]uploads/,
  AbortMultipartUpload: /^DELETE .*uploadId/,
};

t.test('each missing permission is named', async (t) => {
  t.same(await problems(), []);
  t.same(await keys('trials/'), []);
  for (const [name, pattern] of Object.entries(PERMISSIONS)) {
    denied = pattern;
    t.same(await problems(), [`s3:${name} fails (AccessDenied).`]);
  }
});

t.test('a bucket that refuses to store fails the backup', async (t) => {
  denied = PERMISSIONS.PutObject;
  t.match(await account.call('POST', '/tenants/acme/backup'), { status: 503, body: { error: /AccessDenied/ } });
});

t.test('a hard delete ends without the right to list uploads', async (t) => {
  denied = PERMISSIONS.ListBucketMultipartUploads;
  await account.post('/tenants/acme/backup');
  await account.delete('/tenants/acme?hard=true');
  t.equal(await outcome(account, 'GET', '/tenants/acme'), '404 not_found');
  t.same(await keys('tenants/'), []);
});
