/** Which statements of an import are left out, and how the others must change to run in a workspace. */
import { setImmediate as letOthersRun } from 'node:timers/promises';
import { isName, namesAfter, splitAtCommas } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { type StatementKind, statementKind } from '../../../../../shared/engines/mysql/sql/kinds.js';
import { redactSql } from '../../../../../shared/engines/mysql/sql/redact.js';
import { type Token, tokenize } from '../../../../../shared/engines/mysql/sql/tokens.js';
import { type Step, unreadable } from '../../../../imports/schema/steps.js';
import { portable } from '../../schema/statements/text.js';
import { modernize, withoutGeneratedValues } from './modernize.js';

const HEAD_CHARACTERS = 1_000;
/** Dumps cut their rows into statements of about 1 MB. A longer one runs as it is. */
const MAX_REWRITTEN_WRITE = 2 * 1024 * 1024;
const STEPS_PER_TURN = 200;
const NO_DATABASE = '\0';
const OF_THE_SERVER = /^(CREATE|ALTER|DROP|RENAME|GRANT|REVOKE|FLUSH|CHANGE|START|STOP|RESET|SET)\b/;

export interface SourceStep extends Step {
  /** Why it fails without being run. */
  refuse?: string;
  /** It runs only if this import has made these tables. */
  onlyIfCreated?: string[];
}

export interface ImportStep extends SourceStep, StatementKind {
  /** What is run for `text`. */
  sql: string;
  /** The tables or views that it makes, drops or fills. */
  names: string[];
}

/** `heading` is the source database's name, for a script that has no USE. */
export async function triage(given: SourceStep[], heading?: string): Promise<ImportStep[]> {
  const steps: ImportStep[] = [];
  const databases = new Set<string>();
  for (const [at, step] of given.entries()) {
    if (at % STEPS_PER_TURN === 0) await letOthersRun();
    const kind = statementKind(step.text);
    const head = tokenize(step.text.slice(0, HEAD_CHARACTERS));
    if (/^(USE|CREATE DATABASE)$/.test(kind.kind)) databases.add(namesAfter(head, /^(use|database|schema)$/)[0] ?? '');
    if (isHousekeeping(kind, head)) continue;
    const names = /^((CREATE|DROP) (TABLE|VIEW)|INSERT)$/.test(kind.kind)
      ? namesAfter(head, /^(tables?|view|into)$/)
      : [];
    steps.push({ ...kind, sql: step.text, names, ...verdict(step, kind, head), ...step });
  }
  if (databases.size > 1)
    throw unreadable(`holds several databases (${[...databases].slice(0, 5).join(', ')}); dump just one`);
  const created = protectTables(steps);
  const [name = heading ?? NO_DATABASE] = databases;
  for (const [at, step] of steps.entries()) {
    if (at % STEPS_PER_TURN === 0 || step.text.length > HEAD_CHARACTERS) await letOthersRun();
    if (step.need === 'server' && step.skip) step.text = redactSql(Buffer.from(step.text));
    // Ahead of a column, the database's name could not be told from that of such a table.
    else if (!step.skip && !step.refuse) step.sql = rewrite(step, created.has(name) ? NO_DATABASE : name, created);
  }
  return steps;
}

/** What a dump says to speed up its load, or of its own encoding. It is left out without a word. */
function isHousekeeping({ kind }: StatementKind, head: Token[]): boolean {
  if (kind === 'ALTER TABLE') return head.length === 5 && head[4]?.word === 'keys';
  if (kind === 'SET')
    return targetsOf(head).every((target) =>
      /^(names|charset|character set)\b|character_set_(client|results)$/.test(target),
    );
  return kind === 'LOCK TABLES' || kind === 'UNLOCK TABLES';
}

function verdict({ text }: Step, { kind, need }: StatementKind, head: Token[]): Pick<SourceStep, 'skip' | 'refuse'> {
  if (/^(USE|(CREATE|ALTER|DROP) DATABASE)$/.test(kind))
    return { skip: "An import goes to the workspace's own database." };
  if (kind === 'CREATE EVENT') return { refuse: 'Events do not run here; schedule the work in your application.' };
  const setsServer =
    kind === 'SET' && targetsOf(head).some((target) => /^(global|persist)|(sql_log_bin|gtid_\w+)$/.test(target));
  if (setsServer || kind === 'DROP EVENT' || (need === 'server' && OF_THE_SERVER.test(kind))) {
    return { skip: 'Accounts, rights, replication and other things of the whole server are not imported.' };
  }
  if (need === 'write' && text.includes('\ufffd')) {
    return { refuse: 'Its rows hold bytes that were not UTF-8, and are lost; dump with --hex-blob, or --no-data.' };
  }
  return {};
}

/** Of each assignment in a SET, the words ahead of its value. A user's variable has none. */
export function targetsOf(tokens: Token[]): string[] {
  return splitAtCommas(tokens.slice(1)).map((assignment) => {
    const equals = assignment.findIndex(({ type }) => type === '=' || type === ':=');
    const target = equals < 0 ? assignment : assignment.slice(0, equals);
    return target.flatMap((token) => (isName(token) ? token.value.toLowerCase() : [])).join(' ');
  });
}

/** A dump drops each table before it makes it. Deployed, that would empty every tenant's. Gives the script's CREATE statements by name. */
function protectTables(steps: ImportStep[]): Map<string, string> {
  const madeLater = new Map<string, string>();
  for (const step of steps.toReversed()) {
    if (step.kind.startsWith('CREATE')) for (const name of step.names) madeLater.set(name, step.text);
    else if (step.kind === 'DROP TABLE' && step.names.some((name) => madeLater.has(name)))
      step.onlyIfCreated = step.names;
  }
  return madeLater;
}

function rewrite({ text, kind, need, names }: ImportStep, database: string, created: Map<string, string>): string {
  if (need !== 'write') return modernize(portable(text, database), kind);
  if (text.length > MAX_REWRITTEN_WRITE) return text;
  const sql = text.includes(`${database}.`) || text.includes(`${database}\`.`) ? portable(text, database) : text;
  const table = created.get(names[0] ?? '');
  return table?.includes(' GENERATED ALWAYS AS ') ? withoutGeneratedValues(sql, table) : sql;
}
