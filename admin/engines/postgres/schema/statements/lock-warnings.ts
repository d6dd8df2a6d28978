/** Which changes keep a tenant's queries waiting for as long as it takes to read a table. */
import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import { outline } from './words.js';

const CHECKS_ROWS = 'blocks writes while every row is checked';
const VALIDATE_LATER = 'add the constraint NOT VALID, and VALIDATE it in a later version, or deploy as_written';
const SETS_NOT_NULL = /\balter (?:column )?(\S+) set not null\b|^alter domain \S+(?: \. \S+)? set not null\b/;

/** Forms that hold such a lock by themselves, each with its gentler way. */
const LONG_LOCKS: [RegExp, string][] = [
  [/^create (unique )?index (?!concurrently)/, 'blocks writes while the index is built; use CREATE INDEX CONCURRENTLY'],
  [
    /\badd .*\b(primary key|unique|exclude)\b(?! using index (?!tablespace))/,
    'blocks reads and writes while an index is built; build it with CREATE UNIQUE INDEX CONCURRENTLY, then add the constraint USING INDEX',
  ],
  [
    /\badd (.* )?(check|foreign key|default .*\breferences|references .*\bdefault)\b(?!.*\bnot (valid|enforced)\b)/,
    `${CHECKS_ROWS}; ${VALIDATE_LATER}`,
  ],
  [/\badd (constraint \S+ )?not null\b(?!.*\bnot valid\b)/, `${CHECKS_ROWS}; ${VALIDATE_LATER}`],
  [/\balter constraint .*(?<!\bnot) enforced\b/, `${CHECKS_ROWS}; drop it, ${VALIDATE_LATER}`],
  [SETS_NOT_NULL, 'blocks reads and writes while every row is checked; validate a CHECK (… IS NOT NULL) first'],
  [/\battach partition\b/, 'blocks the partition while its rows are checked; give it a matching CHECK first'],
  [/^refresh materialized view (?!concurrently)/, 'blocks reads while the view is refreshed; use CONCURRENTLY'],
];

const ONLY_VALIDATES = /^alter table (?!.* , ).* validate constraint /;
const LOCKS_TABLE = /^(alter table|(create( or replace)?( constraint)?|alter|drop) (trigger|policy|rule)) /;
const COPIES_ROWS = /^create ((unlogged )?table|materialized view) .*\bas .*\b(from|table)\b/;

/** Follows a queue in order, as the locks of its version would pile up. */
export class LockWatch {
  /** The tables that are locked by now, each with the workspace's transaction that last locked it. */
  readonly #held = new Map<string, string | undefined>();
  readonly #earlier: string[];

  constructor(sealed: string[]) {
    this.#earlier = [...sealed];
  }

  /** `table` is the one that the change is about; `isNew` if no tenant has it yet. */
  warningsOf({ statement, kind, facts }: Change, form: string, table: string | undefined, isNew: boolean): string[] {
    if (/\bconcurrently\b/.test(form) && !form.startsWith('refresh ')) this.#held.clear();
    const own = kind === 'schema' && !isNew ? this.#ownLocks(form, table) : [];
    const isSlow =
      kind === 'data'
        ? !facts.plainInsert &&
          !/^(insert into \S+( \. \S+)? values\b|drop |select (pg_catalog \. )?setval$)/.test(form)
        : (ONLY_VALIDATES.test(form) && !isNew) || COPIES_ROWS.test(form);
    const inherited = isSlow ? this.#heldLocks(facts.transaction) : [];
    if (kind === 'schema') this.#earlier.push(statement);
    if (table && !isNew && LOCKS_TABLE.test(form) && !ONLY_VALIDATES.test(form))
      this.#held.set(table, facts.transaction);
    return [...own, ...inherited].map((effect) => `Holds a long lock: ${effect}.`);
  }

  #ownLocks(form: string, table: string | undefined): string[] {
    if (!/^(alter (table|domain)|create (unique )?index|refresh) /.test(form)) return [];
    const clauses = form
      .split(' , ')
      .filter((clause) => !this.#isProvenNotNull(table, SETS_NOT_NULL.exec(clause)?.[1]));
    const effects = LONG_LOCKS.filter(([pattern]) => clauses.some((clause) => pattern.test(clause)));
    return [...new Set(effects.map(([, effect]) => effect))];
  }

  #heldLocks(transaction: string | undefined): string[] {
    if (this.#held.size === 0) return [];
    const together = [...this.#held.values()].includes(transaction);
    return [
      `queries on ${[...this.#held.keys()].slice(0, 3).join(', ')} wait until this has ended, as an earlier change keeps its lock; ` +
        (together ? 'commit ahead of this, and deploy as_written' : 'deploy as_written, which commits in between'),
    ];
  }

  /** PostgreSQL skips the scan where a valid CHECK says the same. A quoted column is `?` in a form, and never matches. */
  #isProvenNotNull(table: string | undefined, column: string | undefined): boolean {
    if (!table || !column || !/^\w+$/.test(column)) return false;
    const check = RegExp(`\\bcheck\\s*\\(+\\s*"?${column}"?\\s+is\\s+not\\s+null\\s*\\)`, 'i');
    const onTable = this.#earlier.filter((statement) => statement.toLowerCase().includes(table.toLowerCase()));
    const added = onTable.findLastIndex((statement) => check.test(statement));
    if (added < 0) return false;
    const [first = '', ...later] = onTable.slice(added).map((statement) => outline(statement));
    const says = (words: string): boolean => later.some((form) => form.includes(words));
    return (!/\bnot (valid|enforced)\b/.test(first) || says(' validate constraint ')) && !says(' drop constraint ');
  }
}
