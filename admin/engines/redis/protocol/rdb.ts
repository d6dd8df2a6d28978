/**
 * Turns an RDB snapshot into the commands that build it. Valkey and Redis do not read each other's newer files, nor an
 * older server a newer one's. So a value passes as it is where the target reads its type, and is rewritten elsewhere.
 */
import { UnusableDump } from '../../../engine/dumps.js';
import type { Argument, Command } from './client.js';
import { payloadOf, readLength, readListpack, readString, skipString } from './encodings.js';
import type { Input } from './input.js';

/** Valkey's own numbering of the format begins here. */
const FIRST_OF_VALKEY = 80;
/** The version of the format that has the newest types which both kinds of server know. */
const LAST_IN_COMMON = 11;
const MEMBERS_A_COMMAND = 1_000;

export const [LIBRARY, EXPIRY] = [0xf5, 0xfc];
/** With a checksum of 0, which no server checks. */
export const RDB_END = Buffer.of(0xff, 0, 0, 0, 0, 0, 0, 0, 0);

const TYPE = { stream: 15, stream2: 19, setListpack: 20, stream3: 21, stream4: 26, stream5: 27 };
/** Types whose value is one string, whatever that holds. */
const ONE_STRING = [0, 9, 10, 11, 12, 13, 16, 17];

export interface Key {
  name: Buffer;
  /** The number of its database. */
  db: number;
  /** In milliseconds since 1970. '0' is never. */
  expiresAt: string;
  /** It is a hash, and goes once its fields have expired. */
  fieldsExpire: boolean;
  commands(): Command[];
}

/** A key, a library's code, or something that only a file needs. */
export interface RdbItem {
  key?: Key;
  library?: Buffer;
  bytes: Buffer;
}

type Field = [name: Argument, value: Argument, expiresAt: number];
/** Gives the commands for a target that cannot read the value as it is. */
type Rewrite = (name: Buffer, restore: (type: number, body: Buffer[]) => Command) => Command[];

/** Only database 0 is a tenant's. */
export function commandsOf(items: RdbItem[]): Command[] {
  return items.flatMap(({ library, key }) =>
    library ? [['FUNCTION', 'LOAD', library]] : key?.db === 0 ? key.commands() : [],
  );
}

export function rdbHeader(version: number): Buffer {
  const name = version >= FIRST_OF_VALKEY ? 'VALKEY' : 'REDIS';
  return Buffer.from(name + String(version).padStart(9 - name.length, '0'));
}

/** Gives all but its end. */
export async function* readRdb(input: Input, targetVersion: number): AsyncGenerator<RdbItem[]> {
  const header = await input.one(() => input.take(9));
  const version = Number(/^(?:REDIS|VALKEY)(\d+)$/.exec(String(header))?.[1]);
  if (!header || !version) throw new UnusableDump('rejected', 'It is not an RDB snapshot.');
  yield [{ bytes: header }];
  const readsAll = version <= targetVersion && version >= FIRST_OF_VALKEY === targetVersion >= FIRST_OF_VALKEY;
  const newestType = targetVersion >= LAST_IN_COMMON ? TYPE.stream3 : TYPE.stream2;
  let [db, ended] = [0, false];

  function readKey(type: number, expiresAt: string): Key {
    const name = readString(input);
    const start = input.position;
    const rewrite = readValue(input, type, targetVersion);
    const body = input.since(start);
    const restore = (type: number, body: Buffer[]): Command => {
      return ['RESTORE', name, expiresAt, payloadOf(type, body, targetVersion), 'ABSTTL', 'REPLACE'];
    };
    const expire = expiresAt === '0' ? [] : [['PEXPIREAT', name, expiresAt]];
    const passes = !rewrite || readsAll || type <= newestType;
    const commands = (): Command[] => (passes ? [restore(type, [body])] : [...rewrite(name, restore), ...expire]);
    return { name, db, expiresAt, fieldsExpire: type > TYPE.stream3 && type < TYPE.stream4, commands };
  }

  function readItem(expiresAt = '0'): Omit<RdbItem, 'bytes'> | undefined {
    const code = input.byte();
    if (code === EXPIRY) return readItem(String(input.take(8).readBigInt64LE()));
    if (code === 0xfd) return readItem(String(input.take(4).readInt32LE() * 1000));
    // A key's idle time, or how often it is used.
    if (code === 0xf8 || code === 0xf9) {
      if (code === 0xf8) readLength(input);
      else input.skip(1);
      return readItem(expiresAt);
    }
    if (code === LIBRARY) return { library: readString(input) };
    if (code === 0xfe) db = readLength(input);
    // Notes on the server, sizes of its tables and slots, and what a module keeps.
    else if (code === 0xfa) repeat(2, () => skipString(input));
    else if (code === 0xfb) skipLengths(input, 2);
    else if (code === 0xf4) skipLengths(input, 3);
    else if (code === 0xf7) skipModuleData(input);
    else if (code !== 0xff) return { key: readKey(code, expiresAt) };
    else {
      input.skip(8);
      ended = true;
      return undefined;
    }
    return {};
  }

  yield* input.batches(() => {
    const start = input.position;
    const item = readItem();
    return item && { ...item, bytes: input.since(start) };
  });
  if (!ended) throw new UnusableDump('rejected', 'The snapshot ends early.');
}

/** Passes over a value. */
function readValue(input: Input, type: number, targetVersion: number): Rewrite | undefined {
  const string = (): void => skipString(input);
  const each = (...parts: (() => unknown)[]): undefined => {
    repeat(readLength(input), () => {
      for (const part of parts) part();
    });
  };
  const fields = (read: () => Field): Rewrite => {
    const all: Field[] = [];
    each(() => all.push(read()));
    return (name) => hashCommands(name, all);
  };
  if (ONE_STRING.includes(type)) return void string();
  switch (type) {
    // A list, a set, and a list of ziplists.
    case 1:
    case 2:
    case 14:
      return each(string);
    // A sorted set, with its scores as text or as doubles.
    case 3:
      return each(string, () => input.skip(((size) => (size < 253 ? size : 0))(input.byte())));
    case 5:
      return each(string, () => input.skip(8));
    // A hash.
    case 4:
      return each(string, string);
    // A list of listpacks.
    case 18:
      return each(() => readLength(input), string);
    case TYPE.setListpack: {
      const pack = readString(input);
      return (name) => inChunks(readListpack(pack)).map((members) => ['SADD', name, ...members]);
    }
    // Hashes whose fields expire: Valkey's, and Redis's two.
    case 22:
      return fields(() => [readString(input), readString(input), Number(input.take(8).readBigInt64LE())]);
    case 24: {
      const earliest = Number(input.take(8).readBigInt64LE());
      return fields(() => {
        const after = readLength(input);
        return [readString(input), readString(input), after && earliest + after - 1];
      });
    }
    case 25: {
      input.skip(8);
      const pack = readString(input);
      const asField = ([name = '', value = '', expiresAt]: Argument[]): Field => [name, value, Number(expiresAt)];
      return (name) => hashCommands(name, inChunks(readListpack(pack), 3).map(asField));
    }
    case TYPE.stream:
    case TYPE.stream2:
    case TYPE.stream3:
    case TYPE.stream4:
    case TYPE.stream5:
      return readStream(input, type, targetVersion >= LAST_IN_COMMON ? TYPE.stream3 : TYPE.stream2);
    default:
      throw new UnusableDump(
        'rejected',
        `It holds a value of RDB type ${type}, such as a module's, which cannot be copied.`,
      );
  }
}

/** Each type of stream has only added fields to the last, so an older one is had by leaving those out. */
function readStream(input: Input, type: number, older: number): Rewrite {
  const kept: Buffer[] = [];
  let from = input.position;
  const each = (part: () => void): void => repeat(readLength(input), part);
  const addedIn = (newer: number, read: () => void): void => {
    if (type < newer) return;
    if (older < newer) kept.push(input.since(from));
    read();
    if (older < newer) from = input.position;
  };
  each(() => repeat(2, () => skipString(input)));
  skipLengths(input, type >= TYPE.stream2 ? 8 : 3);
  each(() => {
    skipString(input);
    skipLengths(input, type >= TYPE.stream2 ? 3 : 2);
    // The group's pending entries, then its consumers with theirs.
    each(() => {
      input.skip(24);
      readLength(input);
    });
    each(() => {
      skipString(input);
      input.skip(8);
      addedIn(TYPE.stream3, () => input.skip(8));
      input.skip(16 * readLength(input));
    });
    addedIn(TYPE.stream5, () => input.skip(16 * readLength(input)));
  });
  // What idempotent producers have sent.
  addedIn(TYPE.stream4, () => {
    skipLengths(input, 2);
    each(() => {
      skipString(input);
      each(() => {
        skipString(input);
        skipLengths(input, 2);
      });
    });
    skipLengths(input, 2);
  });
  kept.push(input.since(from));
  return (_, restore) => [restore(older, kept)];
}

function hashCommands(key: Buffer, fields: Field[]): Command[] {
  return [
    ...inChunks(fields).map((some) => ['HSET', key, ...some.flatMap((field) => field.slice(0, 2))]),
    ...fields.filter(([, , at]) => at > 0).map(([name, , at]) => ['HPEXPIREAT', key, at, 'FIELDS', 1, name]),
  ];
}

/** What a module keeps beside its keys: its id, then values that each begin with their kind. */
function skipModuleData(input: Input): void {
  readLength(input);
  for (let kind = readLength(input); kind !== 0; kind = readLength(input)) {
    if (kind <= 2) readLength(input);
    else if (kind <= 4) input.skip(kind === 3 ? 4 : 8);
    else skipString(input);
  }
}

function skipLengths(input: Input, count: number): void {
  repeat(count, () => readLength(input));
}

function repeat(count: number, part: () => unknown): void {
  for (let done = 0; done < count; done++) part();
}

function inChunks<Item>(items: Item[], size = MEMBERS_A_COMMAND): Item[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, at) => items.slice(at * size, (at + 1) * size));
}
