import { HEADER } from './constants.js';
import { Fields, integer } from './packets.js';

export interface ErrorMessage {
  errno: number;
  sqlstate: string;
  message: string;
}

export interface OkMessage {
  affectedRows: bigint;
  insertId: bigint;
  status: number;
  warnings: number;
}

export interface Column {
  name: string;
  collation: number;
  length: number;
  type: number;
  flags: number;
  decimals: number;
}

/** Clients keep this many bytes of an error's text. */
const MAX_ERROR_BYTES = 511;

export function command(code: number, argument: Buffer | string = ''): Buffer {
  return Buffer.concat([Buffer.of(code), typeof argument === 'string' ? Buffer.from(argument) : argument]);
}

export function okMessage(status: number, header: number = HEADER.ok): Buffer {
  return Buffer.of(header, 0, 0, status, status >> 8, 0, 0);
}

export function eofMessage(status: number): Buffer {
  return Buffer.of(HEADER.eof, 0, 0, status, status >> 8);
}

export function errorMessage({ errno, sqlstate, message }: ErrorMessage): Buffer {
  const text = Buffer.from(message).subarray(0, MAX_ERROR_BYTES);
  return Buffer.concat([Buffer.of(HEADER.error), integer(errno, 2), Buffer.from(`#${sqlstate}`), text]);
}

export function parseOk(payload: Buffer): OkMessage {
  const fields = new Fields(payload, 1);
  const [affectedRows, insertId] = [fields.bigLengthEncoded(), fields.bigLengthEncoded()];
  return { affectedRows, insertId, status: fields.integer(2), warnings: fields.integer(2) };
}

/** An error in the place of a greeting has no SQLSTATE. */
export function parseError(payload: Buffer): ErrorMessage {
  const fields = new Fields(payload, 1);
  const errno = fields.integer(2);
  const sqlstate = payload[3] === 0x23 ? fields.bytes(6).toString('latin1', 1) : 'HY000';
  return { errno, sqlstate, message: fields.rest().toString() };
}

export function parseColumn(payload: Buffer): Column {
  const fields = new Fields(payload);
  const [, , , , name] = Array.from({ length: 6 }, () => fields.withLength());
  fields.lengthEncoded();
  return {
    name: String(name),
    collation: fields.integer(2),
    length: fields.integer(4),
    type: fields.integer(1),
    flags: fields.integer(2),
    decimals: fields.integer(1),
  };
}

export function parseTextRow(payload: Buffer): (Buffer | null)[] {
  const fields = new Fields(payload);
  const values: (Buffer | null)[] = [];
  while (!fields.done) values.push(fields.nullable());
  return values;
}
