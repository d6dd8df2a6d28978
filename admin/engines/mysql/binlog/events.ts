/** The few fields of binary log events that tell whose they are. Rows are never decoded. */
import { crc32 } from 'node:zlib';

export const EVENT = {
  query: 2,
  stop: 3,
  rotate: 4,
  format: 15,
  tableMap: 19,
  gtid: 33,
  anonymousGtid: 34,
  previousGtids: 35,
  compressedTransaction: 40,
};
/** Insert, update, delete, and partial update of JSON. */
export const ROW_EVENTS = [30, 31, 32, 39];

export const HEADER_BYTES = 19;
const CHECKSUM_BYTES = 4;
const ARTIFICIAL = 0x20;
const ROW_FLAGS = HEADER_BYTES + 6;
const STATEMENT_END = 1;
const COMMIT_TIME = HEADER_BYTES + 42;
const SQL_MODE = { code: 1, ansiQuotes: 4 };

export const typeOf = (event: Buffer): number => event.readUInt8(4);
export const lengthOf = (header: Buffer): number => header.readUInt32LE(9);
/** The server makes some up as it sends. */
export const isArtificial = (event: Buffer): boolean => (event.readUInt16LE(17) & ARTIFICIAL) !== 0;

/** Where an event ends in its file, given an offset before that. Its header has only the low 32 bits, or 0 for none. */
export function endOf(event: Buffer, earlier: number): number {
  const low = event.readUInt32LE(13);
  return low === 0 ? earlier : earlier + ((low - earlier) >>> 0);
}

/** How many bytes of checksum end each event after this format description. */
export function checksumBytes(format: Buffer): number {
  return format.at(-1 - CHECKSUM_BYTES) === 0 ? 0 : CHECKSUM_BYTES;
}

/** Of the transaction that a GTID event begins, in microseconds. */
export function commitTimeOf(gtid: Buffer): number {
  return Number(gtid.readBigUInt64LE(COMMIT_TIME) & (2n ** 55n - 1n));
}

/** Of a table map, or of the rows that follow it. */
export const tableIdOf = (event: Buffer): number => event.readUIntLE(HEADER_BYTES, 6);

/** The names are raw. */
export function readTableMap(event: Buffer): { database: string; table: string } {
  const databaseAt = HEADER_BYTES + 9;
  const databaseEnd = databaseAt + event.readUInt8(databaseAt - 1);
  const tableAt = databaseEnd + 2;
  return {
    database: event.toString('latin1', databaseAt, databaseEnd),
    table: event.toString('latin1', tableAt, tableAt + event.readUInt8(tableAt - 1)),
  };
}

export interface LoggedStatement {
  /** The session's default. */
  database: string;
  sql: string;
  ansiQuotes: boolean;
}

export function readStatement(event: Buffer, checksum: number): LoggedStatement {
  const variablesAt = HEADER_BYTES + 13;
  const databaseAt = variablesAt + event.readUInt16LE(variablesAt - 2);
  const databaseEnd = databaseAt + event.readUInt8(HEADER_BYTES + 8);
  // The session's variables begin with four bytes of flags, and then its sql_mode.
  const hasMode = event[variablesAt + 5] === SQL_MODE.code;
  return {
    database: event.toString('utf8', databaseAt, databaseEnd),
    sql: event.toString('utf8', databaseEnd + 1, event.length - checksum),
    ansiQuotes: hasMode && (event.readUInt8(variablesAt + 6) & SQL_MODE.ansiQuotes) !== 0,
  };
}

export const endsStatement = (rows: Buffer): boolean => (rows.readUInt8(ROW_FLAGS) & STATEMENT_END) !== 0;

/** Makes these rows the last of their statement. */
export function endStatement(rows: Buffer, checksum: number): void {
  rows.writeUInt8(rows.readUInt8(ROW_FLAGS) | STATEMENT_END, ROW_FLAGS);
  if (checksum > 0) rows.writeUInt32LE(crc32(rows.subarray(0, -checksum)), rows.length - checksum);
}
