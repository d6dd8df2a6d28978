export const EXCERPT_LENGTH = 160;
const DIFFERENCES_NAMED = 5;

export const NO_BACKFILL =
  "No data step is queued between this and the table's new column. A backfill that loops over the workspace's rows leaves none; write it as one UPDATE.";

/** Enough of a statement to know it by, in quotes. */
export function excerpt(sql: string): string {
  const line = sql.slice(0, 1000).replace(/\s+/g, ' ').trim();
  return `"${line.length > EXCERPT_LENGTH ? `${[...line].slice(0, EXCERPT_LENGTH).join('')}…` : line}"`;
}

export function firstSteps(count: number): string {
  return count === 1 ? 'first step' : `first ${count} steps`;
}

export function listDifferences(phrases: string[]): string {
  const more = phrases.length > DIFFERENCES_NAMED ? `; and ${phrases.length - DIFFERENCES_NAMED} more` : '';
  return phrases.slice(0, DIFFERENCES_NAMED).join('; ') + more;
}
