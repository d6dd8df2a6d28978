/** How a source's values are read, and written again as SQL, with nothing lost. */
import { columnType, type Table } from '../../../../imports/split/tables.js';
import { fragileNumbers } from '../../dumps/json-numbers.js';
import { quoteName, quoteText } from '../../quote.js';

const BYTES = /^(bit|(var)?binary|vector|geom\w+)$|blob|point|linestring|polygon/;
const WRITERS: Record<string, (cell: Buffer) => string> = { json: asJson, enum: asLabel };

export interface RowCodec {
  /** For SELECT. */
  list: string[];
  /** The first cells of a row, as an item of VALUES. */
  tuple(cells: (Buffer | null)[]): string;
}

export function holdsBytes(type: string): boolean {
  return BYTES.test(type);
}

export function rowCodec(table: Table, names: string[], prefix = ''): RowCodec {
  const types = names.map((name) => columnType(table, name));
  const writers = types.map((type) => (holdsBytes(type) ? asBytes : (WRITERS[type] ?? asText)));
  return {
    list: names.map((name, at) => selected(`${prefix}${quoteName(name)}`, types[at])),
    tuple: (cells) => `(${writers.map((write, at) => (cells[at] ? write(cells[at]) : 'NULL')).join()})`,
  };
}

function selected(column: string, type: string | undefined): string {
  // A FLOAT prints with six digits, and as a DOUBLE with all.
  if (type === 'float') return `${column} + 0e0`;
  // The mark of an invalid value prints as '', which may be a label too. Labels go by text, as a target may order them otherwise.
  return type === 'enum' ? `IF(${column} + 0 = 0, '', CONCAT('=', ${column}))` : column;
}

function asLabel(cell: Buffer): string {
  return cell.length > 0 ? asText(cell.subarray(1)) : '0';
}

function asBytes(cell: Buffer): string {
  return `X'${cell.toString('hex')}'`;
}

function asText(cell: Buffer): string {
  return quoteText(cell.toString());
}

function asJson(cell: Buffer): string {
  const numbers = fragileNumbers(cell.toString()).map(([path, number]) => `${quoteText(path)},${number}`);
  return numbers.length > 0 ? `JSON_SET(${asText(cell)},${numbers.join()})` : asText(cell);
}
