import { spawn } from 'node:child_process';
import { chownSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { query, withParts } from '../../test/support/postgres.js';
import { atExit, reservePort, scratchFolder } from '../../test/support/scratch.js';
import { until } from '../../test/support/wait.js';

interface Options {
  /** The database and role to pool. */
  serverUrl: string;
  /** That role's, as the server stores it. */
  verifier: string;
  certFile: string;
  keyFile: string;
  /** Whom to run as, since it refuses root. */
  user: { uid: number; gid: number } | undefined;
  settings: Record<string, string | number>;
}

/** PgBouncer in transaction mode, with TLS and SCRAM towards clients as the proxy has. */
export async function startPgBouncer({ serverUrl, verifier, certFile, keyFile, user, settings }: Options) {
  const [folder, port] = [scratchFolder(), await reservePort()];
  const write = (name: string, text: string) => {
    writeFileSync(join(folder, name), text, { mode: 0o600 });
    if (user) chownSync(join(folder, name), user.uid, user.gid);
    return join(folder, name);
  };
  const server = new URL(serverUrl);
  const all = {
    listen_addr: '127.0.0.1',
    listen_port: port,
    listen_backlog: 4096,
    unix_socket_dir: '',
    pool_mode: 'transaction',
    max_client_conn: 1000,
    auth_type: 'scram-sha-256',
    // Given a verifier instead of a password, it derives no key at each login.
    auth_file: write('users', `"${server.username}" "${verifier}"\n`),
    client_tls_sslmode: 'require',
    client_tls_cert_file: certFile,
    client_tls_key_file: keyFile,
    // Left alone, it accepts the client's first offer, which can be far costlier than what PostgreSQL and the proxy ask for.
    client_tls_ecdhcurve: 'prime256v1',
    server_tls_sslmode: 'disable',
    log_connections: 0,
    log_disconnections: 0,
    ...settings,
  };
  const ini = [
    '[databases]',
    `* = host=127.0.0.1 port=${server.port}`,
    '[pgbouncer]',
    ...Object.entries(all).map(([name, value]) => `${name} = ${value}`),
  ];
  const env = { PATH: `${process.env.PATH}:/usr/sbin` };
  const child = spawn('pgbouncer', [write('pgbouncer.ini', `${ini.join('\n')}\n`)], { ...user, env, stdio: 'ignore' });
  child.on('error', () => {
    console.error('This benchmark needs PgBouncer: apt install pgbouncer.');
    process.exit(2);
  });
  atExit(() => child.kill('SIGKILL'));
  const url = withParts(serverUrl, { port: String(port) });
  await until('PgBouncer answers', () => query(url, 'SELECT 1'), 10_000);
  return { url, pid: child.pid! };
}
