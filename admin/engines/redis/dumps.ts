/** A dump is gzipped: a line of JSON, an RDB snapshot, and then any writes that followed that, as a replica gets them. */
import { compress, decompress } from '../../backup-store/compression.js';
import { writtenByNewer } from '../../backup-store/encryption.js';
import { type Bytes, type Dumps, type FillOptions, UnusableDump } from '../../engine/dumps.js';
import { failedAs } from '../../engine/errors.js';
import type { Services } from '../../services.js';
import { type Client, withEngineErrors } from './protocol/client.js';
import { Input } from './protocol/input.js';
import { commandsOf, readRdb } from './protocol/rdb.js';
import { readWrites } from './protocol/replica.js';
import { openWriter, type Writer } from './protocol/writer.js';
import { openFeed, type Place, withDatabase } from './servers/connections.js';

const FORMAT = 1;

export const dumps: Dumps = withEngineErrors<Dumps>({
  dump: (services, database) => asDump(snapshotOf(services, database)),
  restore: (services, database, dump, options) =>
    withDump(dump, (input) => fill(services, database, input, options)).catch((cause: unknown) => {
      throw failedAs(cause, 'rejected') ? new UnusableDump('rejected', cause.message, cause.code) : cause;
    }),
  async copy(services, from, to, options) {
    const input = new Input(snapshotOf(services, from));
    return fill(services, to, input, options).finally(() => input.close());
  },
  findDifference: (services, database, dump) =>
    withDump(dump, (input) => withDatabase(services, database, (client) => findDifference(client, input))),
});

export async function* snapshotOf(services: Services, database: Place): AsyncGenerator<Buffer> {
  const feed = await openFeed(services, database, { snapshotOnly: true });
  try {
    yield* feed.snapshot;
  } finally {
    feed.close();
  }
}

export function asDump(content: Bytes): Bytes {
  return compress(
    (async function* () {
      yield Buffer.from(`${JSON.stringify({ format: FORMAT })}\n`);
      yield* content;
    })(),
  );
}

async function withDump<Result>(dump: Bytes, work: (input: Input) => Promise<Result>): Promise<Result> {
  const input = new Input(decompress(dump));
  try {
    if (JSON.parse((await input.one(() => input.line())) ?? '{}').format > FORMAT) throw writtenByNewer();
    const result = await work(input);
    // The store checks a file's checksum at its end.
    while (await input.some());
    return result;
  } finally {
    await input.close();
  }
}

function fill(services: Services, database: Place, input: Input, { schemaOnly }: FillOptions = {}): Promise<string[]> {
  return withDatabase(services, database, async (client) => {
    const writer = await openWriter(client);
    await writeSnapshot(writer, input, { schemaOnly });
    for await (const commands of readWrites(input))
      await writer.write(commands.filter(([name]) => !schemaOnly || name === 'FUNCTION'));
    await writer.finish();
    return [];
  });
}

export async function writeSnapshot(writer: Writer, input: Input, { schemaOnly }: FillOptions = {}): Promise<void> {
  for await (const items of readRdb(input, writer.rdbVersion))
    await writer.write(commandsOf(items.filter(({ key }) => !key || !schemaOnly)));
}

/** The server has checked each value as it took it. Keys' names are a tenant's data, and stay out of the phrase. */
async function findDifference(client: Client, input: Input): Promise<string | undefined> {
  let [keysLeft, librariesLeft] = [
    await client.call<number>('DBSIZE'),
    (await client.call<[]>('FUNCTION', 'LIST')).length,
  ];
  for await (const items of readRdb(input, 0)) {
    const keys = items.flatMap(({ key }) => (key?.db === 0 ? key : []));
    const found = await client.callAll(keys.map(({ name }) => ['PEXPIRETIME', name]));
    const now = 1000 * (Number((await client.call<string[]>('TIME'))[0]) + 1);
    for (const [index, { expiresAt, fieldsExpire }] of keys.entries()) {
      const expected = Number(expiresAt) || -1;
      if (found[index] === expected || (found[index] === -2 && (fieldsExpire || (expected > 0 && expected <= now))))
        continue;
      return found[index] === -2 ? 'a key is missing' : 'a key has another expiry';
    }
    keysLeft -= keys.length;
    librariesLeft -= items.filter(({ library }) => library).length;
  }
  if (librariesLeft !== 0) return 'it has another number of function libraries';
  return keysLeft > 0 ? 'it has more keys' : undefined;
}
