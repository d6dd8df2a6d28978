import { COLLATION, COLUMN_FLAG, TYPE } from '../../../../shared/engines/mysql/wire/constants.js';
import type { Column } from '../../../../shared/engines/mysql/wire/messages.js';

/** How a value is written in JSON. */
export type ValueKind = 'number' | 'bits' | 'json' | 'bytes' | 'text';

export interface DataType {
  name: string;
  kind: ValueKind;
}

const ENUM_FLAG = 1 << 8;
const SET_FLAG = 1 << 11;

const TYPES = new Map<number, [name: string, kind: ValueKind]>([
  [TYPE.tiny, ['tinyint', 'number']],
  [TYPE.short, ['smallint', 'number']],
  [TYPE.int24, ['mediumint', 'number']],
  [TYPE.long, ['int', 'number']],
  [TYPE.longLong, ['bigint', 'text']],
  [TYPE.newDecimal, ['decimal', 'text']],
  [TYPE.float, ['float', 'number']],
  [TYPE.double, ['double', 'number']],
  [TYPE.year, ['year', 'number']],
  [TYPE.bit, ['bit', 'bits']],
  [TYPE.date, ['date', 'text']],
  [TYPE.time, ['time', 'text']],
  [TYPE.dateTime, ['datetime', 'text']],
  [TYPE.timestamp, ['timestamp', 'text']],
  [TYPE.json, ['json', 'json']],
  [TYPE.geometry, ['geometry', 'bytes']],
  [TYPE.vector, ['vector', 'bytes']],
  [TYPE.null, ['null', 'text']],
]);

export function typeOf({ type, flags, collation }: Column): DataType {
  const [name, kind] = TYPES.get(type) ?? [];
  if (name && kind)
    return { name: name.endsWith('int') && flags & COLUMN_FLAG.unsigned ? `${name} unsigned` : name, kind };
  if (flags & (ENUM_FLAG | SET_FLAG)) return { name: flags & ENUM_FLAG ? 'enum' : 'set', kind: 'text' };
  const isLong = type >= TYPE.tinyBlob && type <= TYPE.blob;
  const varying = type === TYPE.string ? '' : 'var';
  return collation === COLLATION.binary
    ? { name: isLong ? 'blob' : `${varying}binary`, kind: 'bytes' }
    : { name: isLong ? 'text' : `${varying}char`, kind: 'text' };
}
