import { readFileSync } from 'node:fs';
import type { MongoClientOptions } from 'mongodb';
import { isLoopback } from '../../../../shared/addresses.js';
import { type ServerAddress, type ServerLogin, tlsOptions } from '../../../../shared/catalog/server-address.js';

const DEFAULT_PORT = 27017;
const EXAMPLE = 'mongodb://user:password@host1:27017,host2:27017';

/**
 * Unless the URL says otherwise, TLS is required and verified for a server that is not on this host. The login's
 * `database` is its `authSource`. Errors never repeat the URL, which holds a password.
 */
export function parseServerUrl(text: string): ServerLogin {
  const [, scheme, credentials = '', members = '', rest] =
    /^(mongodb(?:\+srv)?):\/\/(?:([^/?]*)@)?([^/?@]+)([/?].*)?$/i.exec(text.trim()) ?? [];
  if (!scheme) throw new Error(`it is not a URL such as ${EXAMPLE}`);
  if (/srv/i.test(scheme)) throw new Error(`mongodb+srv is not supported; list the members, as in ${EXAMPLE}`);
  const seeds = members.split(',').map(parseMember);
  const url = new URL(`mongodb://${credentials}@host${rest ?? ''}`);
  const options = new Map([...url.searchParams].map(([name, value]) => [name.toLowerCase(), value]));
  if (!/^SCRAM-SHA-256$/i.test(options.get('authmechanism') ?? 'SCRAM-SHA-256')) {
    throw new Error('its authMechanism must be SCRAM-SHA-256');
  }
  const authority = options.get('tlscafile');
  return {
    address: {
      ...(seeds[0] as Member),
      ...(seeds.length > 1 && { hosts: seeds.map(memberName) }),
      sslmode: readSslMode(options, seeds),
      ca: authority ? readFileSync(authority, 'utf8') : undefined,
    },
    user: decodeURIComponent(url.username),
    password: decodeURIComponent(url.password),
    database: options.get('authsource') || decodeURIComponent(url.pathname.slice(1)) || 'admin',
  };
}

type Member = Pick<ServerAddress, 'host' | 'port'>;

export function parseMember(text: string): Member {
  const url = URL.parse(`mongodb://${text.trim()}`);
  if (!url?.hostname || url.port === '0') throw new Error('each member must be a host, with a port from 1 to 65535');
  return { host: url.hostname.replace(/^\[|\]$/g, ''), port: Number(url.port || DEFAULT_PORT) };
}

export function memberName({ host, port }: Member): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

function readSslMode(options: Map<string, string>, seeds: Member[]): ServerAddress['sslmode'] {
  const flag = (name: string): boolean | undefined => {
    const value = options.get(name.toLowerCase())?.toLowerCase();
    if (value !== undefined && value !== 'true' && value !== 'false')
      throw new Error(`its ${name} must be true or false`);
    return value === undefined ? undefined : value === 'true';
  };
  const isPlain =
    options.get('sslmode') === 'disable' || (!options.has('tlscafile') && seeds.every(({ host }) => isLoopback(host)));
  if (!(flag('tls') ?? flag('ssl') ?? !isPlain)) return 'disable';
  if (flag('tlsInsecure') || flag('tlsAllowInvalidCertificates')) return 'require';
  return flag('tlsAllowInvalidHostnames') ? 'verify-ca' : 'verify-full';
}

/** A set of one is dialled where it was registered, whatever it calls itself. */
export function driverArguments({ address, user, password, database }: ServerLogin): [string, MongoClientOptions] {
  // The driver would take a missing port for its default, where some other server may listen.
  if (!address.port) throw Object.assign(new Error('The server is not running.'), { code: 'ECONNREFUSED' });
  const tls = tlsOptions(address);
  const options: MongoClientOptions = {
    directConnection: !address.hosts,
    ...(user && { auth: { username: user, password }, authSource: database, authMechanism: 'SCRAM-SHA-256' }),
    ...(tls && { tls: true, ...(tls as MongoClientOptions) }),
    writeConcern: { w: 'majority' },
    // Streaming takes a second connection to each member.
    serverMonitoringMode: 'poll',
  };
  return [`mongodb://${address.hosts?.join(',') ?? memberName(address)}`, options];
}
