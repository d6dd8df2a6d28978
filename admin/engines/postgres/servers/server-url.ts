import { readFileSync } from 'node:fs';
import { isLoopback } from '../../../../shared/addresses.js';
import type { Connection } from '../../../../shared/catalog/catalog.js';
import { findPrimary } from '../../../../shared/catalog/find-primary.js';
import {
  type Endpoint,
  type ServerAddress,
  type ServerLogin,
  tlsOptions,
} from '../../../../shared/catalog/server-address.js';

const MAX_HOSTS = 9;

/**
 * Reads a libpq URL. Without a firm `sslmode`, TLS is required unless the server is on this host.
 * Errors never repeat the URL, which holds a password.
 */
export function parseServerUrl(text: string): ServerLogin {
  // libpq allows several hosts, and an empty one before `?host=`; the URL class does not.
  const [, front, authority = '', rest] = /^([^/]*\/\/(?:[^/?#]*@)?)([^/?#]*)(.*)$/s.exec(text.trim()) ?? [];
  const url = URL.parse(`${front}host${rest}`);
  if (!url || !/^postgres(ql)?:$/.test(url.protocol)) throw notUrl();
  const part = (name: string, encoded: string): string => url.searchParams.get(name) ?? decodeURIComponent(encoded);
  const hosts = readHosts(authority, url.searchParams);
  const rootCert = url.searchParams.get('sslrootcert');
  return {
    address: {
      ...(hosts[0] as Endpoint),
      ...(hosts.length > 1 && { hosts: hosts.map(({ host, port }) => `${host}:${port}`) }),
      sslmode: readSslMode(url.searchParams.get('sslmode') ?? 'prefer', hosts),
      ca: rootCert && rootCert !== 'system' ? readFileSync(rootCert, 'utf8') : undefined,
    },
    user: part('user', url.username) || 'postgres',
    password: part('password', url.password),
    database: part('dbname', url.pathname.slice(1)) || 'postgres',
  };
}

function notUrl(): Error {
  return new Error('it is not a URL such as postgresql://user:password@host:5432/postgres');
}

/** From `a:5432,b:5433`, or from `?host=a,b` with one port for all or one for each. */
function readHosts(authority: string, query: URLSearchParams): Endpoint[] {
  const listed = authority.split(',').map((member) => {
    const url = URL.parse(`postgresql://${member.trim().replace(/^(?=:|$)/, 'localhost')}`);
    if (!url) throw notUrl();
    return url;
  });
  const names =
    query.get('host')?.split(',') ?? listed.map(({ hostname }) => decodeURIComponent(hostname.replace(/^\[|\]$/g, '')));
  const ports = query.get('port')?.split(',') ?? listed.map(({ port }) => port);
  if (names.length > MAX_HOSTS) throw new Error(`it lists more than ${MAX_HOSTS} hosts`);
  if (ports.length > 1 && ports.length !== names.length) throw new Error('it must give one port, or one for each host');
  return names.map((name, index) => {
    const port = (ports[index] ?? ports[0])?.trim() || '5432';
    if (!/^\d+$/.test(port) || Number(port) < 1 || Number(port) > 65_535)
      throw new Error('its port must be from 1 to 65535');
    return { host: name.trim() || 'localhost', port: Number(port) };
  });
}

function readSslMode(mode: string, hosts: Endpoint[]): ServerAddress['sslmode'] {
  const isHere = hosts.every(({ host }) => host.startsWith('/') || isLoopback(host));
  if (mode === 'prefer' || mode === 'allow') return isHere ? 'disable' : 'require';
  if (mode === 'disable' || mode === 'require' || mode === 'verify-ca' || mode === 'verify-full') return mode;
  throw new Error('its sslmode must be disable, require, verify-ca or verify-full');
}

export function clientConfig({ address, user, password, database }: ServerLogin): Connection {
  // The driver would take a missing port for 5432, where some other server may listen.
  if (!address.port) throw Object.assign(new Error('The server is not running.'), { code: 'ECONNREFUSED' });
  return {
    host: address.host,
    port: address.port,
    cluster: address.hosts && address,
    ssl: tlsOptions(address),
    user,
    password,
    database,
  };
}

/** The same login, at whichever of its hosts is the primary now. */
export async function atPrimary(login: ServerLogin): Promise<ServerLogin> {
  return { ...login, address: await findPrimary(clientConfig(login), login.address) };
}
