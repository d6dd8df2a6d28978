/**
 * An archive names each object's owner, whatever pg_dump is told, and pg_restore fails where that role is missing. So
 * the names are taken out of its table of contents. An archive that was written to a pipe holds no offsets.
 */
import type { Bytes } from '../../../engine/dumps.js';
import { ReadAhead } from '../../../imports/read-ahead.js';

/** The minor versions of the format whose layout is known here: those of PostgreSQL 12 to 18. */
const KNOWN_VERSIONS = [14, 15, 16];
const [VERSION_AT, INT_SIZE_AT, OFFSET_SIZE_AT, COMPRESSION_AT] = [6, 8, 9, 11];
const DATE_FIELDS = 7;

export async function* withoutOwners(archive: Bytes): AsyncGenerator<Buffer> {
  const input = new ReadAhead(archive);
  try {
    let owners: [from: number, to: number][] | undefined;
    while (!owners) {
      await input.more();
      try {
        owners = findOwners(input.bytes);
      } catch (error) {
        if (!(error instanceof RangeError) || input.ended) throw error;
      }
    }
    const emptyText = Buffer.alloc(1 + input.bytes.readUInt8(INT_SIZE_AT));
    const kept = owners.flatMap(([from], index) => [
      input.bytes.subarray(owners[index - 1]?.[1] ?? 0, from),
      emptyText,
    ]);
    input.take(owners.at(-1)?.[1] ?? 0);
    yield Buffer.concat(kept);
    yield* input.rest();
  } finally {
    input.close();
  }
}

/** Throws a `RangeError` if the table of contents has not all arrived. */
function findOwners(bytes: Buffer): [from: number, to: number][] {
  const [version, intSize, offsetSize] = [VERSION_AT, INT_SIZE_AT, OFFSET_SIZE_AT].map((at) => bytes.readUInt8(at)) as [
    number,
    number,
    number,
  ];
  if (!KNOWN_VERSIONS.includes(version))
    throw new Error(`pg_dump wrote format 1.${version}, which is too new to export.`);
  let at = COMPRESSION_AT;
  /** A sign, and then the magnitude. */
  const int = (): number => {
    const value = bytes.readUIntLE(at + 1, intSize) * (bytes[at] ? -1 : 1);
    at += 1 + intSize;
    return value;
  };
  /** False for a null. */
  const text = (): boolean => {
    const length = int();
    at += Math.max(length, 0);
    return length >= 0;
  };
  const skip = (read: () => unknown, count: number): void => {
    for (let done = 0; done < count; done++) read();
  };
  if (version >= 15) at++;
  else int();
  skip(int, DATE_FIELDS);
  // The database's name, and the versions of the server and of pg_dump.
  skip(text, 3);
  const owners = Array.from({ length: int() }, (): [number, number] => {
    // Id and whether it has data; catalog, oid, name and kind; section; three statements, schema, tablespace and method.
    skip(int, 2);
    skip(text, 4);
    int();
    skip(text, 6);
    if (version >= 16) int();
    const from = at;
    text();
    const to = at;
    // An unused field, the list of dependencies, and the place of its data.
    text();
    while (text());
    at += 1 + offsetSize;
    return [from, to];
  });
  return owners;
}
