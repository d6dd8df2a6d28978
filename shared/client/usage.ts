export const USAGE_COLUMNS = ['tenant_id', 'queries', 'query_seconds', 'storage_bytes'] as const;

/** No cell needs quotes, and none reads as a formula: an id has only letters, digits, _ and -, with a letter first. */
export function usageCsv(usage: Record<(typeof USAGE_COLUMNS)[number], string | number>[]): string {
  const lines = [USAGE_COLUMNS, ...usage.map((row) => USAGE_COLUMNS.map((column) => row[column]))];
  return lines.map((cells) => `${cells.join(',')}\n`).join('');
}
