import { join } from 'node:path';
import { type PeerCertificate, rootCertificates, type TLSSocket } from 'node:tls';
import type { Config } from '../../../shared/config/config.js';
import { MYSQL } from '../../../shared/engines/mysql/descriptor.js';
import { findProgram, MYSQL_PACKAGES, PROGRAMS } from '../../../shared/engines/mysql/programs.js';
import { type EngineTools, PROBE_PATIENCE_MS, runAttached } from '../../engine.js';
import { CommandError, EXIT } from '../../exit.js';

export const mysql: EngineTools = {
  descriptor: MYSQL,
  packages: MYSQL_PACKAGES,
  binSetting: 'mysqlBin',
  checkPrograms,
  runShell,
  probe,
};

function checkPrograms({ mysqlBin }: Config): string | undefined {
  const folder = findProgram(mysqlBin, 'mysqld');
  if (!folder && !mysqlBin) return undefined;
  const missing = PROGRAMS.filter((name) => !findProgram(mysqlBin, name));
  if (missing.length === 0) return `in ${folder}`;
  throw new Error(`${mysqlBin ?? folder} lacks MySQL's ${missing.join(', ')}; run \`tenantry engines install mysql\`.`);
}

function loginOf(url: URL): { host: string; port: string; user: string; database: string } {
  const host = url.hostname.replace(/^\[|\]$/g, '');
  return { host, port: url.port, user: decodeURIComponent(url.username), database: url.pathname.slice(1) };
}

async function runShell(url: URL, shellArguments: string[]): Promise<number> {
  const folder = findProgram(process.env.TENANTRY_MYSQL_BIN?.trim(), 'mysql');
  if (!folder) {
    throw new CommandError(
      "MySQL's client was not found; run `tenantry engines install mysql`, or use --print.",
      EXIT.failed,
    );
  }
  const login = Object.entries(loginOf(url)).map(([name, value]) => `--${name}=${value}`);
  const args = ['--no-defaults', '--protocol=tcp', '--ssl-mode=REQUIRED', '--default-character-set=utf8mb4', ...login];
  // A password in an option file or a saved login would win over this one.
  const env = { MYSQL_PWD: decodeURIComponent(url.password), MYSQL_TEST_LOGIN_FILE: '/dev/null/none' };
  return runAttached(join(folder, 'mysql'), [...args, ...shellArguments], env);
}

async function probe(url: URL, ca: string): Promise<PeerCertificate> {
  // No other command needs the driver, so none waits for it to load.
  const { default: driver } = await import('mysql2/promise');
  const ssl = { ca: [ca, ...rootCertificates], verifyIdentity: true };
  const connection = await driver.createConnection({ uri: url.href, ssl, connectTimeout: PROBE_PATIENCE_MS });
  const socket = (connection as unknown as { connection: { stream: TLSSocket } }).connection.stream;
  try {
    await connection.on('error', () => {}).query({ sql: 'SELECT 1', timeout: PROBE_PATIENCE_MS });
    return socket.getPeerCertificate();
  } finally {
    socket.destroy();
  }
}
