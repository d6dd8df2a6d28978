/** Text from a database or another user must not steer the terminal. */
export function printable(text: string): string {
  const escapes: Record<string, string> = { '\n': '\\n', '\t': '\\t', '\r': '\\r' };
  return text.replace(
    /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu,
    (character) => escapes[character] ?? `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** As `printable`, for text whose lines and tabs are worth keeping, such as SQL. */
export function printableLines(text: string, indent = ''): string {
  return text
    .split(/\r?\n/)
    .map((line) => indent + printable(line.replaceAll('\t', '  ')))
    .join('\n');
}

export function bytesText(bytes: number): string {
  const step = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${(bytes / 1024 ** step).toFixed(step && 1)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][step]}`;
}

function cellText(name: string, value: unknown): string {
  if (value === null || value === undefined) return '';
  if (typeof value === 'boolean') return value ? 'yes' : 'no';
  if (typeof value === 'number' && name.endsWith('_bytes')) return bytesText(value);
  if (typeof value === 'string' && name.endsWith('_at')) return value.replace(/T(.{8}).*Z$/, ' $1Z');
  if (Array.isArray(value) && value.every((item) => typeof item !== 'object')) return value.join(', ');
  return typeof value === 'object' ? JSON.stringify(value) : String(value);
}

const heading = (name: string): string => name.replace(/_(bytes|at)$/, '').replaceAll('_', ' ');

const isSentence = (item: unknown): boolean => typeof item === 'string' && item.endsWith('.');

export function gridText(rows: string[][]): string {
  const cells = rows.map((row) => row.map(printable));
  const widths = (cells[0] ?? []).map((_, column) =>
    cells.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0),
  );
  const line = (row: string[]): string => row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  ');
  return cells.map((row) => line(row).trimEnd()).join('\n');
}

/** A field of the row, or a heading with the way to work its cells out. */
export type Column<Row> = (keyof Row & string) | [heading: string, cell: (row: Row) => unknown];

export function tableText<Row extends object>(rows: Row[], columns: Column<NoInfer<Row>>[]): string {
  const header = columns.map((column) => heading(Array.isArray(column) ? column[0] : column).toUpperCase());
  const cell = (row: Row, column: Column<Row>): string =>
    Array.isArray(column) ? cellText(column[0], column[1](row)) : cellText(column, row[column]);
  return gridText([header, ...rows.map((row) => columns.map((column) => cell(row, column)))]);
}

/** A line for each field, and for each of a list's sentences; the fields of nested objects are drawn up to the same level. */
export function fieldsText(thing: object): string {
  const lines = (fields: object): string[][] =>
    Object.entries(fields).flatMap(([name, value]) => {
      if (value && typeof value === 'object' && !Array.isArray(value)) {
        return lines(value).map(([inner, text = '']) => [`${heading(name)} ${inner}`, text]);
      }
      if (Array.isArray(value) && value.every(isSentence))
        return value.map((sentence, at) => [at === 0 ? heading(name) : '', sentence]);
      const text = cellText(name, value);
      return text ? [[heading(name), text]] : [];
    });
  return gridText(lines(withoutEnvelope(thing)));
}

export function withoutEnvelope(reply: object): object {
  if (!('http_status' in reply)) return reply;
  return Object.fromEntries(
    Object.entries(reply).filter(([name]) => !['success', 'http_status', 'code'].includes(name)),
  );
}
