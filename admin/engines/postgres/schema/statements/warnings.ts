import type { Change, SchemaObject } from '../../../../../shared/catalog/tables/blueprints.js';
import { NO_BACKFILL } from '../../../../blueprints/phrases.js';
import { LockWatch } from './lock-warnings.js';
import { lastName, outline, wordsOf } from './words.js';

/** By PostgreSQL's name for a kind of object, the user's. */
const HOLDS_DATA: Record<string, string> = {
  table: 'table',
  'table column': 'column',
  'composite type column': 'attribute',
  sequence: 'sequence',
};

const ADDS_COLUMN = /^alter table .*\badd (?!constraint|check|unique|primary|foreign|exclude|generated|not null)/;
const RESTARTS_SEQUENCE = /^alter (sequence|table) .* restart\b/;
const SEQUENCE_RESTART = 'Restarts the sequence on every tenant, whose rows may hold its next values already.';

/** What each pending change would do to a tenant that has rows and traffic, in the same order. */
export function warningsOf(queue: Change[], sealed: Change[] = []): string[][] {
  const locks = new LockWatch(sealed.flatMap(({ kind, statement }) => (kind === 'schema' ? statement : [])));
  // No tenant can have rows in these yet.
  const newTables = new Set<string>();
  /** Tables that have got a column since the last data step. */
  const unfilled = new Set<string | undefined>();
  return queue.map((change) => {
    const form = outline(change.statement);
    if (change.kind === 'data') {
      unfilled.clear();
      return [
        ...(change.facts.temporary ? [] : dataWarnings(form)),
        ...locks.warningsOf(change, form, undefined, false),
      ];
    }
    const { touched = [], dropped = [], rewritten = [] } = change.facts;
    if (/^create ((unlogged )?table|materialized view) /.test(form))
      for (const { identity } of touched) newTables.add(lastName(identity));
    const table = tableOf(change, form);
    const isOnNewTable = newTables.has(table ?? '');
    if (ADDS_COLUMN.test(form) && !isOnNewTable) unfilled.add(table);
    const mayLackBackfill = unfilled.has(table) && dropped.some(({ type }) => type === 'table column');
    return [
      ...dropped.filter(({ type }) => type in HOLDS_DATA).map(lossWarning),
      ...(mayLackBackfill ? [NO_BACKFILL] : []),
      ...(RESTARTS_SEQUENCE.test(form) ? [SEQUENCE_RESTART] : []),
      ...rewritten.map(({ identity }) => `Rewrites table ${identity}, under a lock that blocks reads and writes.`),
      ...(rewritten.length > 0 && changesType(form) ? ['May lose data: values are converted to the new type.'] : []),
      ...locks.warningsOf(change, form, table, isOnNewTable),
      ...(isOnNewTable ? [] : rowWarnings(form)),
    ];
  });
}

export function changesType(form: string): boolean {
  return /^alter table .*\balter (column )?\S+ (set data )?type /.test(form);
}

function lossWarning({ type, identity }: SchemaObject): string {
  return `Loses data: drops ${HOLDS_DATA[type]} ${identity} with all that it holds.`;
}

function rowWarnings(form: string): string[] {
  const needsValue = (clause: string): boolean =>
    /\badd (?!constraint\b).* not null\b/.test(clause) && !/\b(default|generated|(big|small)?serial)\b/.test(clause);
  if (!form.startsWith('alter table ') || !form.split(' , ').some(needsValue)) return [];
  return ['Fails on tenants that have rows: the new NOT NULL column has no default.'];
}

function dataWarnings(form: string): string[] {
  return /(^|; )(delete|truncate) /.test(form) ? ['Loses data: deletes rows on every tenant.'] : [];
}

function tableOf({ statement, facts }: Change, form: string): string | undefined {
  if (!/^create (unique )?index /.test(form)) {
    const objects = [...(facts.touched ?? []), ...(facts.dropped ?? [])];
    const table = objects.find(({ type }) => /^(table|materialized view|trigger|policy|rule)$/.test(type));
    const column = facts.touched?.find(({ type }) => type === 'table column');
    return table ? lastName(table.identity) : column && [...wordsOf(column.identity)].at(-3)?.text;
  }
  const words = [...wordsOf(statement)];
  const end = words.findIndex(({ token, text }) => token === '(' || (token === 'word' && text === 'using'));
  return words[end - 1]?.text;
}
