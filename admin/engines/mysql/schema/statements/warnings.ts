import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import { NO_BACKFILL } from '../../../../blueprints/phrases.js';
import { type Outline, outlineOf } from './outline.js';

/** The clauses for which InnoDB copies or scans a table while writes wait. */
const BLOCKS_WRITES =
  /^(convert to|algorithm (\? )?copy|lock (\? )?(shared|exclusive)|partition by|remove partitioning|add (constraint (\S+ )?)?check|add (fulltext|spatial)|add .* (stored|auto_increment))\b/;
const ADDS_FOREIGN_KEY = /^add (constraint (\S+ )?)?foreign key/;

/** What each pending change would do to a tenant that has rows and traffic, in the same order. */
export function warningsOf(queue: Change[]): string[][] {
  // No tenant can have rows in these yet.
  const newTables = new Set<string>();
  /** Tables that have got a column since the last data step. */
  const unfilled = new Set<string>();
  return queue.map((change) => {
    const { deletes, temporary, dropped = [], rewritten = [] } = change.facts;
    const outline = outlineOf(change.statement, change.settings);
    const { kind, name, clauses } = outline;
    if (change.kind === 'data') {
      if (temporary) return [];
      unfilled.clear();
      return deletes || /^(DELETE|TRUNCATE)$/.test(kind) ? ['Loses data: deletes rows on every tenant.'] : [];
    }
    if (kind === 'CALL') return ['May lose data: it calls a procedure that changes the schema.'];
    if (kind === 'CREATE TABLE') newTables.add(name);
    const losses = dropped
      .filter(({ type }) => type.startsWith('table'))
      .map(({ type, identity }) => `Loses data: drops ${type.split(' ').at(-1)} ${identity} with all that it holds.`);
    if (newTables.has(name)) return losses;
    if (outline.added.length > 0) unfilled.add(name);
    const conditions: [boolean, string][] = [
      [unfilled.has(name) && outline.droppedColumns.length > 0, NO_BACKFILL],
      [
        clauses.some((clause) => /^(drop|truncate) partition/.test(clause)),
        'Loses data: deletes the rows of a partition.',
      ],
      [
        rewritten.length > 0 || blocksWrites(outline, change),
        `Rewrites table ${name}, under a lock that blocks writes.`,
      ],
      [rewritten.some(({ type }) => type === 'table column'), 'May lose data: values are converted to the new type.'],
      [
        clauses.some((clause) => /^add .* not null\b/.test(clause) && !/ (default|as|auto_increment)\b/.test(clause)),
        'The new NOT NULL column has no default, so rows on tenants get 0 or an empty string, or fail if it is a date.',
      ],
    ];
    return [...losses, ...conditions.flatMap(([holds, warning]) => (holds ? warning : []))];
  });
}

function blocksWrites({ kind, tokens, clauses }: Outline, { settings }: Change): boolean {
  if (kind === 'CREATE INDEX') return /^(fulltext|spatial)$/.test(tokens[1]?.word ?? '');
  const checksKeys = settings.foreign_key_checks !== '0';
  return clauses.some((clause) => BLOCKS_WRITES.test(clause) || (checksKeys && ADDS_FOREIGN_KEY.test(clause)));
}
