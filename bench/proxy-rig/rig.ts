import { randomBytes } from 'node:crypto';
import { chownSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { issueServerPair, makeAuthority } from '../../certs/x509.js';
import { withDefaults } from '../../shared/catalog/route-settings.js';
import { makeVerifier } from '../../shared/secrets/scram.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { query, startPostgres, withParts } from '../../test/support/postgres.js';
import { scratchFolder } from '../../test/support/scratch.js';
import { startTenantry } from '../../test/support/tenantry.js';
import { startPgBouncer } from './pgbouncer.js';

const POOL_SIZE = withDefaults({}).pool_size;
const SCALE = 10;

const SCHEMA = `
  CREATE TABLE pgbench_branches (bid int PRIMARY KEY, bbalance int, filler char(88));
  CREATE TABLE pgbench_tellers (tid int PRIMARY KEY, bid int, tbalance int, filler char(84));
  CREATE TABLE pgbench_accounts (aid int PRIMARY KEY, bid int, abalance int, filler char(84));
  CREATE TABLE pgbench_history (tid int, bid int, aid int, delta int, mtime timestamp, filler char(22));
  CREATE TABLE documents (body text);
  CREATE UNLOGGED TABLE uploads (body text)`;
const ROWS = `
  INSERT INTO pgbench_branches SELECT n, 0 FROM generate_series(1, ${SCALE}) n;
  INSERT INTO pgbench_tellers SELECT n, (n - 1) / 10 + 1, 0 FROM generate_series(1, ${SCALE * 10}) n;
  INSERT INTO pgbench_accounts SELECT n, (n - 1) / 100000 + 1, 0, '' FROM generate_series(1, ${SCALE * 100_000}) n;
  INSERT INTO documents SELECT repeat(md5(n::text), 32) FROM generate_series(1, 10240) n`;

/** Somewhere to send load. `pid` is the pooler's. */
export interface Contender {
  url: string;
  pid: number;
}

export type Rig = Awaited<ReturnType<typeof buildRig>>;

/** One PostgreSQL with one tenant, reached through PgBouncer and through the proxy, all with one certificate. */
export async function buildRig(options: { rounds: number; seconds: number; tenants: number; clients: number }) {
  // With commits that wait for a disk, the disk would be all that is measured.
  const postgres = await startPostgres({ shared_buffers: '512MB', synchronous_commit: 'off' }, { onDisk: true });
  const { user } = postgres.cluster.host;
  const folder = scratchFolder();
  const write = (name: string, text: string) => {
    writeFileSync(join(folder, name), text, { mode: 0o600 });
    if (user) chownSync(join(folder, name), user.uid, user.gid);
    return join(folder, name);
  };
  const { cert, key } = await issueServerPair(await makeAuthority(), ['localhost']);
  const [certFile, keyFile] = [write('cert.pem', cert), write('key.pem', key)];
  for (const setting of [`ssl_cert_file = '${certFile}'`, `ssl_key_file = '${keyFile}'`, 'ssl = on']) {
    await query(postgres.url, `ALTER SYSTEM SET ${setting}`);
  }
  await query(postgres.url, 'SELECT pg_reload_conf()');

  const passedOn = Object.entries(process.env).filter(([name]) => /^(TENANTRY_|NODE_OPTIONS$)/.test(name));
  const node = await startTenantry(undefined, {
    env: {
      ...Object.fromEntries(passedOn),
      TENANTRY_DATABASE_URL: `${postgres.url}?sslmode=disable`,
      TENANTRY_PUBLIC_HOST: '127.0.0.1',
      TENANTRY_TLS_CERT: certFile,
      TENANTRY_TLS_KEY: keyFile,
    },
  });
  const account = await node.signUp();

  async function blueprint(name: string, ddl: string, poolSize = POOL_SIZE) {
    await account.workspace(name, { ddl });
    await account.post(`/workspaces/${name}/settings`, { pool_size: poolSize, max_connections: options.clients + 100 });
  }

  const [{ max_backends: budget }] = await node.catalog('SELECT max_backends FROM servers');
  await account.workspace('bank', { ddl: SCHEMA });
  const tenant = await account.tenant('acme', 'bank');
  for (const text of [ROWS, 'VACUUM ANALYZE', 'CHECKPOINT']) await query(await node.physicalUrl(tenant.url), text);
  // PgBouncer logs in with the rights of the proxy's own role, and a password that is as costly as a client's.
  const writer = await node.physicalUrl(tenant.url, 'write');
  const password = randomHex(16);
  const verifier = await makeVerifier(password, randomBytes(16));
  await query(postgres.url, `CREATE ROLE peer LOGIN PASSWORD '${verifier}' IN ROLE ${new URL(writer).username}`);
  const serverUrl = withParts(writer, { username: 'peer', password, search: 'sslmode=require' });

  return {
    ...options,
    postgres,
    node,
    account,
    blueprint,
    write,
    budget: budget as number,
    proxy: { url: tenant.url, pid: node.process.pid! },
    pgbouncer: (settings: Record<string, number> = {}) =>
      startPgBouncer({
        serverUrl,
        verifier,
        certFile,
        keyFile,
        user,
        settings: { default_pool_size: POOL_SIZE, ...settings },
      }),
  };
}
