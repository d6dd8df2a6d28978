import type { Backend } from './backend.js';
import type { BackendStatements } from './backend-statements.js';
import { planIgnoresValues } from './generic-plan.js';
import { type Definition, definitionOf, type Sql } from './sql.js';

const PREPARE_AFTER_USES = 3;
const EXAMINE_AFTER_USES = 30;
const EXAMINE_EVERY_MS = 30_000;
/** PostgreSQL plans this many runs of a prepared statement for their own values before it considers a generic plan. */
const CUSTOM_PLAN_RUNS = 5;
/** Bounds how long a name keeps its meaning after DDL that no proxy saw. */
const STATEMENT_LIFE_MS = 2_000;

const MAX_TEMPLATE_BYTES = 4_096;
const INT4 = '\0\0\0\x17';

let lastId = 0;

/** A repeated unnamed statement, and the name that it goes by on backends. */
export class Candidate {
  readonly name = `tenantry:${++lastId}`;
  uses = 0;
  /** Parsing it fails, or draws a notice, which each client must get. */
  barred = false;
  /** The settings under which its generic plan is known to suit every value. */
  genericUnder: string | undefined = undefined;
  #examineAt = 0;

  wantsExamination(now: number): boolean {
    return this.uses >= EXAMINE_AFTER_USES && now >= this.#examineAt;
  }

  /** For a Query, saving the parse alone is not worth the longer way. */
  savesPlanning(settingsKey: string): boolean {
    return this.genericUnder === settingsKey || performance.now() >= this.#examineAt;
  }

  /** `backend` must hold the statement. */
  async examine(backend: Backend, settingsKey: string): Promise<void> {
    this.#examineAt = performance.now() + EXAMINE_EVERY_MS;
    const held = backend.statements.held.get(this.name);
    const suits = held instanceof Copy && (await planIgnoresValues(backend, this.name, held.parameterCount));
    this.genericUnder = suits ? settingsKey : undefined;
  }

  /** Counts a run of the backend's copy, unless it has none that may run again. */
  reuse(statements: BackendStatements, settingsKey: string, now: number): boolean {
    const copy = statements.held.get(this.name);
    if (!(copy instanceof Copy) || copy.settingsKey !== settingsKey || now > copy.expiresAt) return false;
    return ++copy.runs <= CUSTOM_PLAN_RUNS || this.genericUnder === settingsKey;
  }
}

/** A candidate as one backend has prepared it. */
export class Copy {
  runs = 1;
  readonly expiresAt = performance.now() + STATEMENT_LIFE_MS;

  constructor(
    readonly settingsKey: string,
    readonly parameterCount: number,
  ) {}
}

/**
 * Picks the unnamed statements of one schema that are worth preparing. Only plain reads qualify, so that one which has
 * gone stale can harm nothing, and can be run again.
 */
export class AutoPrepared {
  readonly #candidates = new WeakMap<Definition, Candidate>();

  consider(definition: Definition): Candidate | undefined {
    if (!qualifies(definition.sql)) return undefined;
    let candidate = this.#candidates.get(definition);
    if (!candidate) {
      candidate = new Candidate();
      this.#candidates.set(definition, candidate);
    }
    return ++candidate.uses > PREPARE_AFTER_USES && !candidate.barred ? candidate : undefined;
  }
}

/** A Query with parameters in the place of its keys, if it has any and qualifies. */
export function templateOf(sql: Sql): { definition: Definition; keys: number[] } | undefined {
  const { text, facts } = sql;
  if (facts.keys.length === 0 || text.length > MAX_TEMPLATE_BYTES || !qualifies(sql)) return undefined;
  const keys: number[] = [];
  let body = '';
  let at = 0;
  for (const start of facts.keys) {
    body += text.slice(at, start);
    let key = 0;
    for (at = start; isDigit(text, at); at++) key = 10 * key + text.charCodeAt(at) - 0x30;
    body += `$${keys.push(key)}`;
  }
  body += `${text.slice(at)}\0\0${String.fromCharCode(keys.length)}${INT4.repeat(keys.length)}`;
  return { definition: definitionOf(body), keys };
}

function qualifies({ inert, facts }: Sql): boolean {
  return inert && !facts.timeLiteral && facts.statements.length === 1 && facts.statements[0]?.kind === 'SELECT';
}

function isDigit(text: string, at: number): boolean {
  return at < text.length && text.charCodeAt(at) >= 0x30 && text.charCodeAt(at) <= 0x39;
}
