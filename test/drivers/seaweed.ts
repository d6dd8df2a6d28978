import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CreateBucketCommand, DeleteObjectCommand, PutObjectCommand, S3Client } from '@aws-sdk/client-s3';
import { randomHex } from '../../shared/secrets/tokens.js';
import { programPath } from '../support/programs.js';
import { atExit, reservePort, scratchFolder } from '../support/scratch.js';
import { until } from '../support/wait.js';

/** A SeaweedFS server on loopback that checks signatures, with one bucket. */
export async function startSeaweed(Bucket: string) {
  const folder = scratchFolder();
  const [accessKey, secretKey] = [randomHex(8), randomHex(16)];
  const identities = [{ name: 'backups', credentials: [{ accessKey, secretKey }], actions: ['Admin'] }];
  writeFileSync(join(folder, 's3.json'), JSON.stringify({ identities }));
  const s3Port = await reservePort();
  const flags: Record<string, string | number> = {
    ip: '127.0.0.1',
    'ip.bind': '127.0.0.1',
    dir: folder,
    'master.peers': 'none',
    'master.telemetry': 'false',
    'master.volumeSizeLimitMB': 64,
    'volume.max': 32,
    'filer.localSocket': join(folder, 'filer.sock'),
    s3: 'true',
    's3.config': join(folder, 's3.json'),
    's3.localSocket': join(folder, 's3.sock'),
    's3.port': s3Port,
    's3.port.grpc': await reservePort(),
    's3.port.iceberg': 0,
  };
  for (const part of ['master', 'volume', 'filer']) {
    flags[`${part}.port`] = await reservePort();
    flags[`${part}.port.grpc`] = await reservePort();
  }
  const args = ['server', ...Object.entries(flags).map(([name, value]) => `-${name}=${value}`)];
  const weed = spawn(programPath('seaweedfs'), args, { cwd: folder, env: {}, stdio: 'ignore' });
  weed.unref();
  atExit(() => weed.kill('SIGKILL'));

  const endpoint = `http://127.0.0.1:${s3Port}`;
  const credentials = { accessKeyId: accessKey, secretAccessKey: secretKey };
  const client = new S3Client({ endpoint, credentials, region: 'us-east-1', forcePathStyle: true, maxAttempts: 1 });
  await until('SeaweedFS makes the bucket', () => client.send(new CreateBucketCommand({ Bucket })));
  await until('SeaweedFS stores a file', () => client.send(new PutObjectCommand({ Bucket, Key: 'first', Body: 'x' })));
  await client.send(new DeleteObjectCommand({ Bucket, Key: 'first' }));
  const env = {
    TENANTRY_BACKUP_S3_ENDPOINT: endpoint,
    TENANTRY_BACKUP_S3_ACCESS_KEY: accessKey,
    TENANTRY_BACKUP_S3_SECRET_KEY: secretKey,
  };
  return { client, env, kill: () => weed.kill('SIGKILL') };
}
