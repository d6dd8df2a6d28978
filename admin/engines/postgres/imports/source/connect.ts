import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import pg from 'pg';
import { isUnreachable } from '../../../../../shared/catalog/errors.js';
import { type ServerAddress, tlsOptions } from '../../../../../shared/catalog/server-address.js';
import { ApiError, codeOf, messageOf } from '../../../../../shared/errors.js';
import { SourceFailure } from '../../../../engine/imports.js';
import { checkedAddresses } from '../../../../imports/address-guard.js';
import type { Services } from '../../../../services.js';
import type { SourceLogin } from './login.js';

const CONNECT_TIMEOUT_MS = 10_000;
const MAX_ADDRESSES_TRIED = 3;

/** The checked address that answered, and the TLS mode that it took. Further connections go to the same. */
export interface Endpoint {
  hostaddr: string;
  address: ServerAddress;
}

export function sourceFailure(cause: unknown): SourceFailure {
  const reason = messageOf(cause).slice(0, 500).replace(/\.$/, '');
  const sqlstate = cause instanceof pg.DatabaseError ? codeOf(cause) : undefined;
  const wayOut = /row-level security/.test(reason)
    ? 'connect as a role with BYPASSRLS'
    : "check the connection and its user's rights";
  return new SourceFailure('bad_request', `The source database could not be read (${reason}); ${wayOut}.`, {
    sqlstate,
  });
}

export function blameSource(error: unknown): never {
  throw error instanceof ApiError ? error : sourceFailure(error);
}

/** A connection to the user's database, which the caller ends with `disconnect`. */
export async function connectSource(
  services: Services,
  login: SourceLogin,
): Promise<{ client: pg.Client; endpoint: Endpoint }> {
  const addresses = await checkedAddresses(login.hostaddr || login.host, services.config.importAllow);
  const wanted = login.sslmode ?? (login.ssl ? 'require' : 'prefer');
  const modes = wanted === 'prefer' || wanted === 'allow' ? (['require', 'disable'] as const) : [wanted];
  let failure: unknown;
  for (const hostaddr of addresses.slice(0, MAX_ADDRESSES_TRIED)) {
    for (const sslmode of modes) {
      const endpoint = { hostaddr, address: { host: login.host, port: login.port, sslmode, ca: login.ca } };
      try {
        return { client: await connectEndpoint(services, login, endpoint), endpoint };
      } catch (error) {
        failure = error;
        if (!/does not support SSL|SSL encryption/.test(messageOf(error))) break;
      }
    }
    if (!isUnreachable(failure)) break;
  }
  throw sourceFailure(failure);
}

export async function connectEndpoint(
  services: Services,
  { user, password, database }: SourceLogin,
  { hostaddr, address }: Endpoint,
): Promise<pg.Client> {
  const tls = tlsOptions(address);
  const client = new pg.Client({
    host: hostaddr,
    port: address.port,
    ssl: tls && { ...tls, ...(isIP(address.host) ? { host: address.host } : { servername: address.host }) },
    user,
    // Given an empty string, pg would send this host's own PGPASSWORD or .pgpass entry instead.
    password: () => password,
    database,
    application_name: 'tenantry-import',
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    keepAlive: true,
    keepAliveInitialDelayMillis: 30_000,
  }).on('error', () => {});
  containParserErrors(client);
  const cut = (): void => disconnect(client);
  services.checkpoint();
  services.signal.addEventListener('abort', cut);
  client.once('end', () => services.signal.removeEventListener('abort', cut));
  await client.connect().catch((error: unknown) => {
    cut();
    throw error;
  });
  return client;
}

/** Nothing was written, so there is nothing to wait for. */
export function disconnect(client: pg.Client): void {
  void client.end();
  client.connection.stream.destroy();
}

/** pg throws from the socket's event handler at a message it does not know, which would end the process. */
function containParserErrors(client: pg.Client): void {
  const connection = client.connection as pg.Connection & { attachListeners(stream: Duplex): void };
  const attach = connection.attachListeners.bind(connection);
  connection.attachListeners = (stream): void => {
    const emit = stream.emit.bind(stream);
    stream.emit = (event: string, ...details: unknown[]): boolean => {
      try {
        return emit(event, ...details);
      } catch (error) {
        stream.destroy(error as Error);
        return true;
      }
    };
    attach(stream);
  };
}
