import { partsOf, RawJson, stringify } from '../../../shared/raw-json.js';

/**
 * Rewrites a reply in array mode so that each cell is a string that holds its JSON as sent.
 * Parsing the cells would round numbers, and reorder or merge the keys of objects. Documents, and a single
 * value, become a table of one column.
 */
export function quoteCells(json: string): string {
  return stringify(walk(json.trim()));
}

function walk(json: string): unknown {
  if (json.startsWith('[')) return partsOf(json).map(walk);
  if (!json.startsWith('{')) return new RawJson(json);
  const parts = partsOf(json);
  const members: Record<string, unknown> = {};
  for (let at = 0; at < parts.length; at += 2) {
    const [key, value] = [JSON.parse(parts[at] as string) as string, parts[at + 1] as string];
    const column = (name: string, cells: string[]): object => ({
      columns: [{ name, type: 'json' }],
      rows: cells.map((cell) => [cell]),
    });
    if (key === 'documents') Object.assign(members, column('document', partsOf(value)));
    else if (key === 'value') Object.assign(members, column('value', [value]));
    else members[key] = key === 'rows' ? partsOf(value).map((row) => partsOf(row)) : walk(value);
  }
  return members;
}

/** What a quoted cell reads as; null for NULL. */
export function cellText(json: string, type: string): string | null {
  if (json === 'null') return null;
  return json.startsWith('"') && type !== 'json' && type !== 'jsonb' ? JSON.parse(json) : json;
}
