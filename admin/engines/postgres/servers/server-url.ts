import { readFileSync } from 'node:fs';
import type pg from 'pg';
import { isLoopback } from '../../../../shared/addresses.js';
import { type ServerAddress, type ServerLogin, tlsOptions } from '../../../../shared/catalog/server-address.js';

/**
 * Reads a libpq URL. Without a firm `sslmode`, TLS is required unless the server is on this host.
 * Errors never repeat the URL, which holds a password.
 */
export function parseServerUrl(text: string): ServerLogin {
  // libpq allows an empty host before `?host=`; the URL class does not.
  const url = URL.parse(text.trim().replace(/@(?=\/|$)/, '@localhost'));
  if (!url || !/^postgres(ql)?:$/.test(url.protocol)) {
    throw new Error('it is not a URL such as postgresql://user:password@host:5432/postgres');
  }
  const part = (name: string, encoded: string): string => url.searchParams.get(name) ?? decodeURIComponent(encoded);
  const host = part('host', url.hostname.replace(/^\[|\]$/g, '')) || 'localhost';
  const rootCert = url.searchParams.get('sslrootcert');
  const port = part('port', url.port) || '5432';
  if (!/^\d+$/.test(port) || Number(port) < 1 || Number(port) > 65_535)
    throw new Error('its port must be from 1 to 65535');
  return {
    address: {
      host,
      port: Number(port),
      sslmode: readSslMode(url.searchParams.get('sslmode') ?? 'prefer', host),
      ca: rootCert && rootCert !== 'system' ? readFileSync(rootCert, 'utf8') : undefined,
    },
    user: part('user', url.username) || 'postgres',
    password: part('password', url.password),
    database: part('dbname', url.pathname.slice(1)) || 'postgres',
  };
}

function readSslMode(mode: string, host: string): ServerAddress['sslmode'] {
  if (mode === 'prefer' || mode === 'allow') return host.startsWith('/') || isLoopback(host) ? 'disable' : 'require';
  if (mode === 'disable' || mode === 'require' || mode === 'verify-ca' || mode === 'verify-full') return mode;
  throw new Error('its sslmode must be disable, require, verify-ca or verify-full');
}

export function clientConfig({ address, user, password, database }: ServerLogin): pg.ClientConfig {
  // The driver would take a missing port for 5432, where some other server may listen.
  if (!address.port) throw Object.assign(new Error('The server is not running.'), { code: 'ECONNREFUSED' });
  return { host: address.host, port: address.port, ssl: tlsOptions(address), user, password, database };
}
