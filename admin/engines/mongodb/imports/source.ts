/** A user's database. It is only read, and only on members whose addresses the guard admits. */

import { resolveSrv } from 'node:dns/promises';
import { isIP } from 'node:net';
import type { Db, Document, MongoClient } from 'mongodb';
import { trustedAuthorities } from '../../../../shared/authorities.js';
import { ApiError } from '../../../../shared/errors.js';
import { CONNECT_TIMEOUT_MS, reachSource, unreadableSource } from '../../../imports/reach-source.js';
import type { Services } from '../../../services.js';
import { errnoOf, isUnreachable } from '../errors.js';
import { rawDocuments } from '../schema/cursor.js';
import { type Collection, readCollections } from '../schema/shape.js';
import { cut, dial } from '../servers/connections.js';
import type { MongoSource } from './login.js';

const MAX_MEMBERS_TRIED = 10;
const SNAPSHOT_TOO_OLD = 239;

/** Each of its failures is a `SourceFailure`. */
export class Source {
  #moment: unknown;

  constructor(
    readonly db: Db,
    /** A server that is no member of a replica set keeps no snapshots. */
    private readonly hasSnapshots: boolean,
  ) {}

  async collections(): Promise<Collection[]> {
    const collections = await readCollections(this.db).catch(throwUnreadable);
    if (collections.length > 0) return collections;
    throw new ApiError(
      'bad_request',
      `The source's database "${this.db.databaseName}" has no collections; check its name.`,
    );
  }

  /** From now on, `documents` reads as of this moment. */
  async takeSnapshot(collections: Collection[]): Promise<void> {
    const first = collections.find(({ type, options }) => type !== 'view' && !options.capped);
    if (!this.hasSnapshots || !first) return;
    const any = { find: first.name, singleBatch: true, limit: 1, readConcern: { level: 'snapshot' } };
    this.#moment = (await this.db.command(any).catch(throwUnreadable)).cursor.atClusterTime;
  }

  snapshotWarnings(collections: Collection[]): string[] {
    if (!this.hasSnapshots)
      return ['The source is not a replica set, so it gives no snapshot; it must not be written to while it is read.'];
    const capped = collections.filter(({ options }) => options.capped).map(({ name }) => name);
    return capped[0] ? [`The snapshot does not cover the capped collections ${capped.join(', ')}.`] : [];
  }

  /** Without a pipeline, all of them. */
  async *documents({ name, type, options }: Collection, pipeline: Document[] = []): AsyncGenerator<Uint8Array> {
    const atClusterTime = options.capped ? undefined : this.#moment;
    const command = {
      aggregate: name,
      pipeline,
      cursor: {},
      allowDiskUse: true,
      // Under the collection's own, values that differ in case could be one tenant.
      ...(type !== 'view' && { collation: { locale: 'simple' } }),
      ...(atClusterTime !== undefined && { readConcern: { level: 'snapshot', atClusterTime } }),
    };
    try {
      yield* rawDocuments(this.db, command);
    } catch (error) {
      throwUnreadable(error);
    }
  }
}

export function withSourceDatabase<Result>(
  services: Services,
  login: MongoSource,
  work: (source: Source) => Promise<Result>,
): Promise<Result> {
  if (!login.database)
    throw new ApiError('bad_request', 'connection: must name the database, as in mongodb://host/shop.');
  return withSourceServer(services, login, (client, hello) =>
    work(new Source(client.db(login.database), Boolean(hello.setName ?? hello.msg))),
  );
}

export async function withSourceServer<Result>(
  services: Services,
  login: MongoSource,
  work: (client: MongoClient, hello: Document) => Promise<Result>,
): Promise<Result> {
  const { client, hello } = await reachPrimary(services, login).catch(throwUnreadable);
  const stop = (): void => cut(client);
  services.signal.addEventListener('abort', stop);
  try {
    return await work(client, hello);
  } finally {
    services.signal.removeEventListener('abort', stop);
    stop();
  }
}

export function throwUnreadable(error: unknown): never {
  if (error instanceof ApiError) throw error;
  const wayOut = "raise the source's minSnapshotHistoryWindowInSeconds above the time that reading it takes";
  throw unreadableSource(error, undefined, errnoOf(error) === SNAPSHOT_TOO_OLD ? wayOut : undefined);
}

/** The driver would dial whichever hosts a member names. So each is tried by itself, and a secondary is the last resort. */
async function reachPrimary(services: Services, login: MongoSource): Promise<{ client: MongoClient; hello: Document }> {
  const members = login.srv
    ? (await resolveSrv(`_mongodb._tcp.${login.host}`)).map(({ name, port }) => ({ host: name, port }))
    : [login, ...login.others];
  let secondary: { client: MongoClient; hello: Document } | undefined;
  let failure: unknown = new Error('it has no members');
  for (const { host, port } of members.slice(0, MAX_MEMBERS_TRIED)) {
    try {
      const reached = await reachMember(services, {
        ...login,
        host,
        port,
        hostaddr: host === login.host ? login.hostaddr : undefined,
      });
      if (secondary) cut(secondary.client);
      if (reached.hello.isWritablePrimary) return reached;
      secondary = reached;
    } catch (error) {
      failure = error;
    }
  }
  return secondary ?? Promise.reject(failure);
}

async function reachMember(services: Services, login: MongoSource): Promise<{ client: MongoClient; hello: Document }> {
  const { host, user, password, authMechanism } = login;
  const database = login.authSource ?? (authMechanism === 'PLAIN' ? '$external' : login.database || 'admin');
  const sslmode = login.sslmode ?? (login.ssl ? 'verify-full' : 'disable');
  const ca = login.ca ?? (sslmode.startsWith('verify') ? await authorities(services) : undefined);
  const { client } = await reachSource(
    services,
    { ...login, sslmode, ca },
    {
      connect: ({ hostaddr, address }) =>
        dial(
          { address: { ...address, host: hostaddr }, user, password, database },
          {
            ...(user && { authMechanism: authMechanism ?? 'DEFAULT' }),
            ...(!isIP(host) && { servername: host }),
            appName: 'tenantry-import',
            serverSelectionTimeoutMS: CONNECT_TIMEOUT_MS / 2,
            socketTimeoutMS: services.config.loadSilenceSeconds * 1000,
          },
        ),
      lacksTls: () => false,
      isUnreachable,
    },
  );
  const hello = await client
    .db('admin')
    .command({ hello: 1 })
    .catch((error: unknown) => {
      cut(client);
      throw error;
    });
  return { client, hello };
}

/** With this installation's own, so that another tenant's connection string works as a source. */
async function authorities({ catalog }: Services): Promise<string> {
  const own = await catalog.selectFrom('certificate_authority').select('certificate').execute();
  return [...trustedAuthorities(), ...own.map(({ certificate }) => certificate)].join('\n');
}
