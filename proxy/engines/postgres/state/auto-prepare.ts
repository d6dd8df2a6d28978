import type { Backend } from '../backend/backend.js';
import { type BackendStatements, OwnStatement } from '../backend/backend-statements.js';
import { Reply } from '../backend/replies.js';
import { type Definition, definitionOf, type Sql } from '../sql/sql.js';
import { BACKEND, readParameterDescription } from '../wire/backend-messages.js';
import * as frontend from '../wire/frontend-messages.js';
import { planIgnoresValues } from './generic-plan.js';

const PREPARE_AFTER_USES = 3;
const EXAMINE_AFTER_USES = 30;
const EXAMINE_EVERY_MS = 30_000;
/** PostgreSQL plans this many runs of a prepared statement for their own values before it considers a generic plan. */
const CUSTOM_PLAN_RUNS = 5;
/** Bounds how long a name keeps its meaning after DDL that no proxy saw. */
const STATEMENT_LIFE_MS = 2_000;

const MAX_TEMPLATE_BYTES = 4_096;
const INT4 = '\0\0\0\x17';
const WRITES = new Set(['INSERT', 'UPDATE', 'DELETE']);
/** Harmless, but as slow or as large as their arguments say. */
const UNBOUNDED_CALLS = new Set(['pg_sleep', 'repeat', 'generate_series']);
const INTEGER_TYPES = new Set([20, 21, 23]);
const IMPATIENT = new OwnStatement('tenantry:impatient', "SELECT pg_catalog.set_config('lock_timeout', '50', true)");

let lastId = 0;

/** A repeated unnamed statement, and the name that it goes by on backends. */
export class RepeatedStatement {
  readonly name = `tenantry:${++lastId}`;
  /** Its work is bounded by its plan. */
  readonly brief: boolean;
  uses = 0;
  /** Parsing it fails, or draws a notice, which each client must get. */
  barred = false;
  /** The settings under which its generic plan is known to suit every value. */
  genericUnder: string | undefined = undefined;
  /** Whether its Parse names every parameter's type, or else whether PostgreSQL took them all for integers. */
  types: 'declared' | 'integers' | 'other' = 'other';
  #examineAt = 0;

  constructor(readonly definition: Definition) {
    this.brief = !definition.sql.facts.calls.some((name) => UNBOUNDED_CALLS.has(name));
  }

  wantsExamination(now: number): boolean {
    return this.uses >= EXAMINE_AFTER_USES && now >= this.#examineAt;
  }

  /** For a Query, saving the parse alone is not worth the longer way. */
  savesPlanning(settingsKey: string): boolean {
    return this.genericUnder === settingsKey || performance.now() >= this.#examineAt;
  }

  /** Between transactions. */
  async examine(backend: Backend, settingsKey: string): Promise<void> {
    this.#examineAt = performance.now() + EXAMINE_EVERY_MS;
    const types = await this.#describe(backend, settingsKey);
    const suits = types !== undefined && (await planIgnoresValues(backend, this.name, types.length));
    this.genericUnder = suits ? settingsKey : undefined;
  }

  /** Counts a run of the backend's copy, unless it has none that may run again. */
  reuse(statements: BackendStatements, settingsKey: string, now: number): boolean {
    const copy = statements.held.get(this.name);
    if (!(copy instanceof PreparedOnBackend) || copy.settingsKey !== settingsKey || now > copy.expiresAt) return false;
    return ++copy.runs <= CUSTOM_PLAN_RUNS || this.genericUnder === settingsKey;
  }

  /** Makes a new copy. `reply` is for its Parse. */
  prepare(backend: Backend, settingsKey: string, reply: Reply): void {
    const { statements } = backend;
    statements.vacate(this.name);
    statements.makeRoom();
    backend.send(
      statements.expect(this.name, new PreparedOnBackend(settingsKey), reply),
      frontend.parse(this.name, this.definition.body),
    );
  }

  /** Keeps the backend's copy from being run again. */
  discard({ held }: BackendStatements): void {
    if (held.settled.has(this.name)) held.settled.set(this.name, {});
  }

  /** Prepares it afresh, and resolves to the types of its parameters. */
  async #describe(backend: Backend, settingsKey: string): Promise<number[] | undefined> {
    const { body, sql } = this.definition;
    let types: number[] | undefined;
    const [parse, describe] = [new Reply('parse', 'proxy'), new Reply('describe', 'proxy')];
    parse.watch = (type) => {
      this.barred ||= type === BACKEND.noticeResponse;
      return false;
    };
    describe.watch = (type, found) => {
      if (type !== BACKEND.parameterDescription) return false;
      types = readParameterDescription(found);
      if (found.toString('latin1') === body.slice(sql.text.length + 1)) this.types = 'declared';
      else this.types = types.every((id) => INTEGER_TYPES.has(id)) ? 'integers' : 'other';
      return false;
    };
    backend.statements.run(IMPATIENT, 'proxy');
    this.prepare(backend, settingsKey, parse);
    backend.send(describe, frontend.describe(frontend.TARGET.statement, this.name));
    await backend.sync();
    return types;
  }
}

/** A candidate as one backend has prepared it. */
class PreparedOnBackend {
  runs = 1;
  readonly expiresAt = performance.now() + STATEMENT_LIFE_MS;

  constructor(readonly settingsKey: string) {}
}

/**
 * Picks the unnamed statements of one schema that are worth preparing. Plain reads qualify, since one that has gone
 * stale can be run again; and plain writes that return no rows, which have no result to go stale.
 */
export class AutoPrepared {
  readonly #candidates = new WeakMap<Definition, RepeatedStatement>();

  known(definition: Definition): RepeatedStatement | undefined {
    const candidate = this.#candidates.get(definition);
    return candidate?.barred ? undefined : candidate;
  }

  consider(definition: Definition): RepeatedStatement | undefined {
    let candidate = this.#candidates.get(definition);
    if (!candidate) {
      if (!qualifies(definition.sql)) return undefined;
      candidate = new RepeatedStatement(definition);
      this.#candidates.set(definition, candidate);
    }
    return ++candidate.uses > PREPARE_AFTER_USES && !candidate.barred ? candidate : undefined;
  }
}

/** A Query with parameters in the place of its keys, if it has any and qualifies. */
export function templateOf(sql: Sql): { definition: Definition; keys: number[] } | undefined {
  const { text, facts } = sql;
  if (facts.keys.length === 0 || text.length > MAX_TEMPLATE_BYTES || !qualifies(sql)) return undefined;
  // The strings of a write mostly differ each time.
  if (sql.writes && text.includes("'")) return undefined;
  const keys: number[] = [];
  let body = '';
  let at = 0;
  for (const start of facts.keys) {
    body += text.slice(at, start);
    let key = 0;
    const negative = text[start] === '-';
    for (at = negative ? start + 1 : start; isDigit(text, at); at++) key = 10 * key + text.charCodeAt(at) - 0x30;
    body += `$${keys.push(negative ? -key : key)}`;
  }
  body += `${text.slice(at)}\0\0${String.fromCharCode(keys.length)}${INT4.repeat(keys.length)}`;
  return { definition: definitionOf(body), keys };
}

function qualifies({ inert, plain, facts, text }: Sql): boolean {
  if (facts.timeLiteral || facts.statements.length !== 1) return false;
  const kind = facts.statements[0]?.kind ?? '';
  return inert ? kind === 'SELECT' : plain && WRITES.has(kind) && !/returning|select/i.test(text);
}

function isDigit(text: string, at: number): boolean {
  return at < text.length && text.charCodeAt(at) >= 0x30 && text.charCodeAt(at) <= 0x39;
}
