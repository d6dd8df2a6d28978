import { readFileSync } from 'node:fs';
import type { ConnectionOptions } from 'mysql2/promise';
import { isLoopback } from '../../../../shared/addresses.js';
import type { ServerAddress, ServerLogin } from '../../../../shared/catalog/server-address.js';

const SSL_MODES: Record<ServerAddress['sslmode'], string> = {
  disable: 'DISABLED',
  require: 'REQUIRED',
  'verify-ca': 'VERIFY_CA',
  'verify-full': 'VERIFY_IDENTITY',
};

/**
 * Without a firm `ssl-mode`, or `sslmode` as PostgreSQL has it, TLS is required unless the server is on this host.
 * Errors never repeat the URL, which holds a password.
 */
export function parseServerUrl(text: string): ServerLogin {
  const url = URL.parse(text.trim());
  if (url?.protocol !== 'mysql:' || !url.hostname) {
    throw new Error('it is not a URL such as mysql://user:password@host:3306');
  }
  if (url.port === '0') throw new Error('its port must be from 1 to 65535');
  const options = new Map(
    [...url.searchParams].map(([name, value]) => [name.toLowerCase().replace(/[-_]/g, ''), value]),
  );
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const authority = options.get('sslca');
  return {
    address: {
      host,
      port: Number(url.port || 3306),
      sslmode: readSslMode(options.get('sslmode') ?? 'preferred', host),
      ca: authority ? readFileSync(authority, 'utf8') : undefined,
    },
    user: decodeURIComponent(url.username) || 'root',
    password: decodeURIComponent(url.password),
    database: decodeURIComponent(url.pathname.slice(1)),
  };
}

function readSslMode(given: string, host: string): ServerAddress['sslmode'] {
  if (/^prefer(red)?$/i.test(given)) return isLoopback(host) ? 'disable' : 'require';
  const [mode] =
    Object.entries(SSL_MODES).find(([ours, its]) => ours === given.toLowerCase() || its === given.toUpperCase()) ?? [];
  if (mode) return mode as ServerAddress['sslmode'];
  throw new Error('its ssl-mode must be DISABLED, REQUIRED, VERIFY_CA or VERIFY_IDENTITY');
}

export function driverOptions({ address, user, password, database }: ServerLogin): ConnectionOptions {
  const { host, port, sslmode, ca } = address;
  // The driver would take a missing port for 3306, where some other server may listen.
  if (!port) throw Object.assign(new Error('The server is not running.'), { code: 'ECONNREFUSED' });
  const tls = { ca, rejectUnauthorized: sslmode !== 'require' || !!ca, verifyIdentity: sslmode === 'verify-full' };
  return {
    host,
    port,
    user,
    password,
    database: database || undefined,
    ssl: sslmode === 'disable' ? undefined : tls,
    // Without TLS the server is on this host, or the operator has said that the network is trusted.
    allowPublicKeyRetrieval: true,
    charset: 'utf8mb4_0900_ai_ci',
    // The first would change sql_mode, and with the second a server could ask for this host's files.
    flags: ['-IGNORE_SPACE', '-LOCAL_FILES'],
    supportBigNumbers: true,
    dateStrings: true,
  };
}
