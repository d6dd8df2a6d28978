import { tokenize } from '../../../../shared/engines/mysql/sql/tokens.js';
import { COMMAND, TYPE } from '../../../../shared/engines/mysql/wire/constants.js';
import { integer, withLength } from '../../../../shared/engines/mysql/wire/packets.js';
import { ApiError } from '../../../../shared/errors.js';
import type { Session } from './session.js';
import { type DataType, typeOf } from './types.js';

const UNSIGNED = 0x8000;
const MAX_DECIMAL_DIGITS = 65;

interface Bound {
  type: number;
  bytes?: Buffer;
}

/** Gives COM_STMT_EXECUTE for parameters in JSON text. What a value means depends on its parameter's type. */
export async function prepareAndBind(session: Session, sql: string, params: string[]): Promise<Buffer> {
  const { id, parameters } = await session.prepare(sql);
  if (params.length !== parameters.length) {
    throw invalid(`the statement has ${parameters.length} of ?, but ${params.length} were given`);
  }
  const types = parameters.map(typeOf);
  const values = params.map((json, at) => bind(json, types[at] as DataType));
  const isJson = (at: number): boolean => types[at]?.kind === 'json' && !/^("|null)/.test(params[at] as string);
  if (!params.some((_, at) => isJson(at))) return executeMessage(id, values);

  // Beside JSON, MySQL takes text for a JSON string, unless it is cast.
  const marks = tokenize(sql).flatMap((token, at, all) =>
    token.type === '?' ? { ...token, isBound: /^(between|and)$/.test(all[at - 1]?.word ?? '') } : [],
  );
  let [cast, copied] = ['', 0];
  for (const [at, { start, end, isBound }] of marks.entries()) {
    if (!isJson(at)) continue;
    // BETWEEN would compare JSON as text.
    if (isBound && /^[-\d]/.test(params[at] as string)) values[at] = bindNumber(params[at] as string);
    else [cast, copied] = [`${cast}${sql.slice(copied, start)} CAST(? AS JSON)`, end];
  }
  return executeMessage((await session.prepare(cast + sql.slice(copied))).id, values);
}

function executeMessage(id: number, values: Bound[]): Buffer {
  const nulls = Buffer.alloc((values.length + 7) >> 3);
  for (const [at, { bytes }] of values.entries())
    if (!bytes) nulls.writeUInt8(nulls.readUInt8(at >> 3) | (1 << (at & 7)), at >> 3);
  const [noCursor, once, typesFollow] = [Buffer.of(0), integer(1, 4), Buffer.of(1)];
  return Buffer.concat([
    ...[Buffer.of(COMMAND.execute), integer(id, 4), noCursor, once, nulls, typesFollow],
    ...values.map(({ type }) => integer(type, 2)),
    ...values.flatMap(({ bytes }) => bytes ?? []),
  ]);
}

function bind(json: string, { name, kind }: DataType): Bound {
  if (json === 'null') return { type: TYPE.null };
  if (json[0] === '"') return bindString(JSON.parse(json), { name, kind });
  if (json[0] === '[' || json[0] === '{') {
    // MySQL would store the JSON's own characters, or read them as 0.
    if (kind === 'bytes') throw invalid('send bytes as a hex string, like "\\\\x00ff"');
    if (!/^(json|text|(var)?char)$/.test(name))
      throw invalid(`an array or object is no ${name}; give each value its own ?`);
    return text(json);
  }
  if (kind === 'json') return text(json);
  return bindNumber(json === 'true' ? '1' : json === 'false' ? '0' : json);
}

function bindString(value: string, { name, kind }: DataType): Bound {
  if (/\p{Surrogate}/u.test(value)) throw invalid('a string holds half of a surrogate pair; send whole characters');
  if (kind === 'bytes' && value.startsWith('\\x')) {
    const bytes = Buffer.from(value.slice(2), 'hex');
    if (2 + bytes.length * 2 !== value.length) throw invalid('bytes need two hex digits each, like "\\\\x00ff"');
    return { type: TYPE.blob, bytes: withLength(bytes) };
  }
  // As text it would be compared as a double, and stored in a BIT as its characters.
  const isExact = /^(bigint|decimal|bit)/.test(name) && /^-?\d+(\.\d+)?$/.test(value);
  return isExact ? bindNumber(value) : text(value);
}

/** It keeps the digits that it was written with. */
function bindNumber(digits: string): Bound {
  const bytes = Buffer.alloc(8);
  if (/^-?\d{1,20}$/.test(digits)) {
    const value = BigInt(digits);
    bytes.writeBigUInt64LE(BigInt.asUintN(64, value));
    if (value === BigInt.asIntN(64, value)) return { type: TYPE.longLong, bytes };
    if (value === BigInt.asUintN(64, value)) return { type: TYPE.longLong | UNSIGNED, bytes };
  }
  if (!/e/i.test(digits) && digits.replace(/\D/g, '').length <= MAX_DECIMAL_DIGITS) {
    return { ...text(digits), type: TYPE.newDecimal };
  }
  if (!Number.isFinite(Number(digits)))
    throw invalid('a number is larger than any that MySQL has; send it as a string');
  bytes.writeDoubleLE(Number(digits));
  return { type: TYPE.double, bytes };
}

function text(value: string): Bound {
  return { type: TYPE.varString, bytes: withLength(Buffer.from(value)) };
}

function invalid(fault: string): ApiError {
  return new ApiError('bad_request', `params: ${fault}.`);
}
