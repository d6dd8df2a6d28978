import type { Change, SchemaObject } from '../../../../../shared/catalog/tables/blueprints.js';
import { changesIn } from '../../../../blueprints/queue.js';
import type { Review } from '../../../../blueprints/review.js';
import { workspaceDatabase } from '../../../../blueprints/workspace-store.js';
import type { Services } from '../../../../services.js';
import { withDatabase } from '../../servers/connections.js';
import { readClosedTables } from '../diff-warnings.js';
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
const MAY_CLOSE_TABLE = /^alter table .*\benable row level security\b|^(create|alter|drop) policy /;
const RESTARTS_SEQUENCE = /^alter (sequence|table) .* restart\b/;
const NO_BACKFILL =
  "No data step is queued between this and the table's new column. A backfill that loops over the workspace's rows leaves none; write it as one UPDATE.";
const SEQUENCE_RESTART = 'Restarts the sequence on every tenant, whose rows may hold its next values already.';

/** All that the diff warns of, for each pending change. */
export async function diffWarnings(services: Services, review: Review): Promise<string[][]> {
  const { workspace, changes: queue } = review;
  const { catalog } = services;
  const needsHistory = queue.some(({ statement }) => /\bset\s+not\s+null\b/i.test(statement));
  const sealed = needsHistory ? await changesIn(catalog, workspace.id, 'sealed') : [];
  const warnings = warningsOf(queue, sealed);
  for (const [index, warning] of backfillWarnings(review)) warnings[index]?.push(warning);
  const suspects = queue.filter(({ kind, statement }) => kind === 'schema' && MAY_CLOSE_TABLE.test(outline(statement)));
  if (suspects.length === 0) return warnings;
  const database = await workspaceDatabase(catalog, workspace.id);
  const closed = await withDatabase(services, database, 'superuser', (client) =>
    readClosedTables(client, workspace.family),
  );
  for (const table of closed) {
    const cause = suspects.findLast(({ facts }) =>
      [...(facts.touched ?? []), ...(facts.dropped ?? [])].some(({ identity }) => ` ${identity}`.endsWith(` ${table}`)),
    );
    // A table that was renamed since has no change under its name.
    const renaming = queue.find(
      ({ statement, facts }) => facts.touched?.[0]?.identity === table && /\brename\s+to\b/i.test(statement),
    );
    const change = cause ?? renaming;
    if (change) warnings[queue.indexOf(change)]?.push(closedWarning(table));
  }
  return warnings;
}

/** A step may be kept only as the version is deployed, so the change ahead of it says now what it would wait behind. */
function backfillWarnings({ changes, steps }: Review): Map<number, string> {
  const undecided = new Set<Change>(steps.filter(({ needed }) => needed));
  const found = new Map<number, string>();
  if (undecided.size === 0) return found;
  const all = [...changes, ...undecided].sort((a, b) => a.position - b.position);
  let ahead = -1;
  for (const [index, warnings] of warningsOf(all).entries()) {
    const lock = warnings.find((warning) => warning.includes('as_written'));
    if (!undecided.has(all[index] as Change)) ahead++;
    else if (lock) found.set(ahead, `The data step behind this, if it is kept: ${lock}`);
  }
  return found;
}

function closedWarning(table: string): string {
  return `Row-level security is on for ${table} and no policy admits tenants' clients, so they can neither see nor write its rows. Add a policy.`;
}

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
