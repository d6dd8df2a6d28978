import { serialize } from 'pg-protocol';
import { OWN_STATEMENTS } from '../../../../shared/engines/postgres/sql/own-statements.js';
import { type Field, prepareMessages, type Session } from './session.js';

/** How a value is written. `digits` is a string in JSON, but not text to a spreadsheet. */
export type ValueKind = 'boolean' | 'number' | 'digits' | 'json' | 'bytes' | 'text';

export interface DataType {
  /** As `format_type` gives it. */
  name: string;
  /** For an array, the kind of its elements. */
  kind: ValueKind;
  isArray: boolean;
}

export interface Column {
  name: string;
  type: DataType;
}

const BUILT_IN: [id: number, arrayId: number, name: string, kind: ValueKind][] = [
  [16, 1000, 'boolean', 'boolean'],
  [17, 1001, 'bytea', 'bytes'],
  [19, 1003, 'name', 'text'],
  [20, 1016, 'bigint', 'digits'],
  [21, 1005, 'smallint', 'number'],
  [23, 1007, 'integer', 'number'],
  [25, 1009, 'text', 'text'],
  [26, 1028, 'oid', 'number'],
  [114, 199, 'json', 'json'],
  [700, 1021, 'real', 'number'],
  [701, 1022, 'double precision', 'number'],
  [790, 791, 'money', 'digits'],
  [869, 1041, 'inet', 'text'],
  [1042, 1014, 'character', 'text'],
  [1043, 1015, 'character varying', 'text'],
  [1082, 1182, 'date', 'digits'],
  [1083, 1183, 'time without time zone', 'digits'],
  [1114, 1115, 'timestamp without time zone', 'digits'],
  [1184, 1185, 'timestamp with time zone', 'digits'],
  [1186, 1187, 'interval', 'digits'],
  [1700, 1231, 'numeric', 'digits'],
  [2950, 2951, 'uuid', 'text'],
  [3802, 3807, 'jsonb', 'json'],
];
const COMMON_TYPES = new Map<number, DataType>([
  ...BUILT_IN.flatMap(([id, arrayId, name, kind]): [number, DataType][] => [
    [id, { name, kind, isArray: false }],
    [arrayId, { name: `${name}[]`, kind, isArray: true }],
  ]),
  [2278, { name: 'void', kind: 'text', isArray: false }],
]);
const UNKNOWN: DataType = { name: 'unknown', kind: 'text', isArray: false };

/**
 * Any but the common types cost a query, which replaces the unnamed statement and portal. Answers are not cached:
 * an id means another type in the next database, and in this one after a restore.
 */
export async function describeTypes(session: Session, ids: number[]): Promise<DataType[]> {
  const common = ids.map((id) => COMMON_TYPES.get(id));
  if (common.every((type) => type !== undefined)) return common;
  const others = [...new Set(ids.filter((id) => !COMMON_TYPES.has(id)))];
  const found = new Map<number, DataType>();
  const messages = [...prepareMessages(OWN_STATEMENTS.describeTypes, [`{${others.join()}}`]), serialize.execute()];
  await session.exchange(messages, 'execution', {
    wantsRow: (bytes) => bytes < 1024 && found.size < others.length,
    onRow(bytes, start): void {
      const [id, name = '', baseId, isArray] = readTexts(bytes, start);
      found.set(Number(id), {
        name,
        kind: COMMON_TYPES.get(Number(baseId))?.kind ?? 'text',
        isArray: isArray === 't',
      });
    },
  });
  return ids.map((id) => COMMON_TYPES.get(id) ?? found.get(id) ?? UNKNOWN);
}

export async function describeColumns(session: Session, fields: Field[]): Promise<Column[]> {
  const types = await describeTypes(
    session,
    fields.map(({ typeId }) => typeId),
  );
  return fields.map(({ name }, index) => ({ name, type: types[index] as DataType }));
}

function readTexts(bytes: Buffer, start: number): string[] {
  let at = start + 2;
  return Array.from({ length: bytes.readUInt16BE(start) }, () => {
    const from = at + 4;
    at = from + Math.max(bytes.readInt32BE(at), 0);
    return bytes.toString('utf8', from, at);
  });
}
