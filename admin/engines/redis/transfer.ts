/** An export is an RDB file. A live source is read key by key, since hosted servers let no replica connect. */
import { createReadStream } from 'node:fs';
import { z } from 'zod';
import { withDefaults } from '../../../shared/catalog/route-settings.js';
import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import { REDIS } from '../../../shared/engines/redis/descriptor.js';
import { dial } from '../../../shared/engines/redis/reach.js';
import { VERSION_LIBRARY } from '../../../shared/engines/redis/roles.js';
import { ApiError, codeOf } from '../../../shared/errors.js';
import { failedAs } from '../../engine/errors.js';
import type { Transfer } from '../../engine/transfer.js';
import { reachSource, unreadableSource } from '../../imports/reach-source.js';
import { readSourceLogin, type SourceLogin } from '../../imports/source-login.js';
import type { Services } from '../../services.js';
import { snapshotOf } from './dumps.js';
import { Checksum } from './protocol/checksum.js';
import { type Client, logIn, withEngineErrors } from './protocol/client.js';
import { encodeString } from './protocol/encodings.js';
import { Input } from './protocol/input.js';
import { commandsOf, EXPIRY, RDB_END, type RdbItem, rdbHeader, readRdb } from './protocol/rdb.js';
import { openWriter } from './protocol/writer.js';
import { libraryName } from './schema/libraries.js';
import { withDatabase } from './servers/connections.js';

const KEYS_AT_ONCE = 200;
/** What follows the value in the reply to DUMP: the format's version, and a checksum. */
const FOOTER_BYTES = 10;
const USUAL = { user: 'default', dbname: '0' };

const login = z.preprocess(
  // Its scheme says whether it has TLS, and a server without that would not answer an attempt.
  (given) => {
    if (typeof given !== 'string')
      return typeof given === 'object' ? { username: USUAL.user, dbname: USUAL.dbname, ...given } : given;
    if (/[?&]ssl(mode)?=/i.test(given)) return given;
    return `${given.trim()}${given.includes('?') ? '&' : '?'}ssl=${/^\s*(redis|valkey)s:/i.test(given)}`;
  },
  readSourceLogin({
    descriptor: REDIS,
    kinds: /^(redis|valkey)s?$/i,
    port: 6379,
    ignored: /^(family|protocol|ssl_cert_reqs)=/i,
    respell: (name, value) => [name, value || (USUAL[name as keyof typeof USUAL] ?? '')],
  }),
);

const isRecord = ({ library }: RdbItem): boolean =>
  library !== undefined && libraryName(String(library)) === VERSION_LIBRARY;

export const transfer: Transfer<SourceLogin> = withEngineErrors<Transfer<SourceLogin>>({
  login,
  fileExtension: 'rdb',

  async *export(services, database) {
    const input = new Input(snapshotOf(services, database));
    const checksum = new Checksum();
    try {
      yield* checksum.over(withoutRecord(input));
      yield checksum.value;
    } finally {
      await input.close();
    }
  },

  async load(services, database, source) {
    const checksum = new Checksum();
    const leftOut = new Set<number>();
    const input = new Input(
      'file' in source ? checksum.over(createReadStream(source.file)) : readLive(services, source.login, leftOut),
    );
    const limit = await memoryLimitOf(services, database);
    await withDatabase(services, database, async (client) => {
      const writer = await openWriter(client);
      await client.call('CONFIG', 'SET', 'maxmemory', `${limit}mb`);
      try {
        for await (const items of readRdb(input, writer.rdbVersion)) {
          for (const { key } of items) if (key?.db) leftOut.add(key.db);
          await writer.write(commandsOf(items.filter((item) => !isRecord(item))));
        }
        if (await input.some()) throw new Error('more follows its snapshot, as in an append-only file');
        if (checksum.isWrong) throw new Error('its checksum is wrong, so it is damaged');
      } catch (error) {
        if (error instanceof ApiError || failedAs(error, 'unreachable')) throw error;
        const tooLarge = `The source holds more than the tenant's max_memory_mb of ${limit}; raise that, and load it again.`;
        throw codeOf(error) === 'OOM'
          ? new ApiError('bad_request', tooLarge)
          : unreadableSource(error, undefined, 'give a whole RDB file, as `valkey-cli --rdb` writes');
      } finally {
        await input.close();
      }
      await writer.finish();
    });
    return [...leftOut].map(
      (db) =>
        `The keys of its database ${db} were left out; load those into another tenant or database, from a URL that ends in /${db}.`,
    );
  },

  countRows: (services, database) =>
    withDatabase(services, database, async (client) => new Map([['keys', await client.call<number>('DBSIZE')]])),
});

/** A snapshot up to its checksum. */
async function* withoutRecord(input: Input): AsyncGenerator<Buffer> {
  for await (const items of readRdb(input, 0))
    yield Buffer.concat(items.flatMap((item) => (isRecord(item) ? [] : item.bytes)));
  yield RDB_END.subarray(0, 1);
}

async function memoryLimitOf({ catalog }: Services, { owner_id, family }: PlacedDatabase): Promise<number> {
  const route = await catalog
    .selectFrom('routes')
    .innerJoin('databases', 'databases.id', 'routes.database_id')
    .select('settings')
    .where('routes.owner_id', '=', owner_id)
    .where('family', '=', family)
    .executeTakeFirst();
  return withDefaults(route?.settings ?? {}).max_memory_mb;
}

/** The source as an RDB file, though not as of one moment. Adds its other databases to `leftOut`. */
async function* readLive(services: Services, source: SourceLogin, leftOut: Set<number>): AsyncGenerator<Buffer> {
  let client: Client | undefined;
  try {
    ({ client } = await reachSource(
      services,
      { ...source, sslmode: source.sslmode ?? (source.ssl ? 'require' : 'disable') },
      {
        connect: async ({ address, hostaddr }) => {
          const socket = await dial(address, services.signal, hostaddr);
          return logIn(
            socket.setTimeout(services.config.loadSilenceSeconds * 1000, () => socket.destroy()),
            source,
          );
        },
        lacksTls: () => false,
        isUnreachable: (error) => !failedAs(error, 'rejected'),
      },
    ));
    if (source.database !== '0') await client.call('SELECT', source.database);
    // Whoever names another database knows that there are several.
    else for (const db of await databasesOf(client)) if (db > 0) leftOut.add(db);
    let headed = false;
    for await (const [payload, asItem] of payloadsOf(client)) {
      services.checkpoint();
      if (!headed) yield rdbHeader(payload.readUInt16LE(payload.length - FOOTER_BYTES));
      headed = true;
      yield asItem(payload.subarray(0, -FOOTER_BYTES));
    }
    yield Buffer.concat([headed ? Buffer.alloc(0) : rdbHeader(1), RDB_END]);
  } catch (error) {
    throw error instanceof ApiError ? error : unreadableSource(error);
  } finally {
    client?.socket.destroy();
  }
}

/** Those that have keys. None if its user may not ask. */
async function databasesOf(client: Client): Promise<number[]> {
  try {
    return Object.keys(await client.info('keyspace')).flatMap((name) =>
      /^db\d+$/.test(name) ? Number(name.slice(2)) : [],
    );
  } catch (error) {
    if (!failedAs(error, 'rejected')) throw error;
    return [];
  }
}

async function* payloadsOf(client: Client): AsyncGenerator<[payload: Buffer, asItem: (value: Buffer) => Buffer]> {
  const libraries = await client.callForBytes('FUNCTION', 'DUMP').catch((error: Error) => {
    // Before Redis 7 there are none.
    if (!/unknown command/.test(error.message)) throw error;
  });
  if (libraries) yield [libraries, (value) => value];
  let cursor = '0';
  do {
    const [next, names] = await client.callForBytes<[Buffer, Buffer[]]>('SCAN', cursor, 'COUNT', KEYS_AT_ONCE);
    const now = Date.now();
    const replies = await client.callAll(
      names.flatMap((name) => [
        ['PTTL', name],
        ['DUMP', name],
      ]),
    );
    for (const [index, name] of names.entries()) {
      const [ttl, payload] = replies.slice(2 * index, 2 * index + 2) as [number, Buffer | null];
      const expiry = Buffer.alloc(ttl >= 0 ? 9 : 0, EXPIRY);
      if (ttl >= 0) expiry.writeBigInt64LE(BigInt(now) + BigInt(ttl), 1);
      // A file has the key's name between the value's type and the rest.
      if (payload)
        yield [
          payload,
          (value) => Buffer.concat([expiry, value.subarray(0, 1), encodeString(name), value.subarray(1)]),
        ];
    }
    cursor = String(next);
  } while (cursor !== '0');
}
