import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import pg from 'pg';
import { isUnreachable } from '../../../../../shared/catalog/errors.js';
import { tlsOptions } from '../../../../../shared/catalog/server-address.js';
import { ApiError, codeOf, messageOf } from '../../../../../shared/errors.js';
import type { SourceFailure } from '../../../../engine/imports.js';
import { CONNECT_TIMEOUT_MS, type Endpoint, reachSource, unreadableSource } from '../../../../imports/reach-source.js';
import type { SourceLogin } from '../../../../imports/source-login.js';
import type { Services } from '../../../../services.js';

const WAYS_OUT: [fault: RegExp, wayOut: string][] = [
  [/row-level security/, 'connect as a role with BYPASSRLS'],
  [/server version mismatch/, "the operator must give the admin node the programs of the source's PostgreSQL version"],
];

export function sourceFailure(cause: unknown): SourceFailure {
  const sqlstate = cause instanceof pg.DatabaseError ? codeOf(cause) : undefined;
  const [, wayOut] = WAYS_OUT.find(([fault]) => fault.test(messageOf(cause))) ?? [];
  return unreadableSource(cause, sqlstate, wayOut);
}

export function blameSource(error: unknown): never {
  throw error instanceof ApiError ? error : sourceFailure(error);
}

/** A connection to the user's database, which the caller ends with `disconnect`. */
export function connectSource(
  services: Services,
  login: SourceLogin,
): Promise<{ client: pg.Client; endpoint: Endpoint }> {
  return reachSource(services, login, {
    connect: (endpoint) => connectEndpoint(services, login, endpoint),
    lacksTls: (error) => /does not support SSL|SSL encryption/.test(messageOf(error)),
    isUnreachable,
  }).catch(blameSource);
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
