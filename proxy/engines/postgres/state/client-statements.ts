import type { StatementFacts } from '../../../../shared/engines/postgres/sql/facts.js';
import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { type BackendStatements, type Channel, MAX_STATEMENTS_PER_BACKEND } from '../backend/backend-statements.js';
import { Reply } from '../backend/replies.js';
import { TentativeMap } from '../backend/tentative-map.js';
import { type Definition, type Sql, sqlOf } from '../sql/sql.js';
import { BACKEND, readParameterDescription, readRowDescription } from '../wire/backend-messages.js';
import * as frontend from '../wire/frontend-messages.js';

const MAX_STATEMENTS = 10_000;
const MAX_STATEMENT_BYTES = 64 << 20;
const FIRST_USER_OID = 16_384;
const KINDS_WITH_FIXED_SHAPE = new Set(['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'MERGE']);
const SCRATCH = 'tenantry:scratch';

export interface StatementChannel extends Channel {
  readonly statements: BackendStatements;
}

/** A statement as its client prepared it. */
export class Statement {
  /** The names and types of its result. Undefined where they are not kept. */
  shape: string | undefined = undefined;
  /** The parameter types that PostgreSQL chose, as they go in a Parse. */
  types: string | undefined = undefined;
  usesCustomTypes = false;

  constructor(
    readonly sql: Sql,
    /** The body of its Parse; undefined when the text is a PREPARE. */
    public definition: string | undefined,
    /** The schema and settings under which it was read; undefined when no other client's can stand in for it. */
    readonly context: string | undefined,
  ) {}

  sameAs(other: object | undefined): boolean {
    if (other === this) return true;
    if (!(other instanceof Statement) || this.context === undefined || this.shape === undefined) return false;
    if (other.types !== this.types) return false;
    return other.definition === this.definition && other.context === this.context && other.shape === this.shape;
  }
}

/** `wait`: ask again once the backend has answered all it owes. `stale`: the result's shape has changed since. */
export type Readiness = 'ready' | 'wait' | 'stale';

/** One client's prepared statements, and the messages that make any backend agree with them. */
export class ClientStatements {
  readonly #own = new TentativeMap<Statement>();
  /** Grows with each statement, and is counted afresh when it passes the limit. */
  #bytes = 0;
  #stale: Statement | undefined;

  get usesCustomTypes(): boolean {
    return [...this.#own.settled.values()].some((statement) => statement.usesCustomTypes);
  }

  get bytes(): number {
    return [...this.#own.settled.values()].reduce((sum, { sql }) => sum + sql.text.length, 0);
  }

  get(name: string): Statement | undefined {
    return this.#own.get(name);
  }

  refuseAnother(size: number, count = 1): Refusal | undefined {
    const { settled, proposals } = this.#own;
    if (this.#bytes + size > MAX_STATEMENT_BYTES && proposals === 0) this.#bytes = this.bytes;
    if (settled.size + proposals + count <= MAX_STATEMENTS && this.#bytes + size <= MAX_STATEMENT_BYTES)
      return undefined;
    return new WireError(
      SQLSTATE.programLimitExceeded,
      `a connection may hold ${MAX_STATEMENTS} prepared statements of ${MAX_STATEMENT_BYTES >> 20} MB in all`,
      'Close or DEALLOCATE the statements that are no longer needed.',
    );
  }

  /** The same limits, for the PREPARE statements in `sql`. */
  refusePrepares({ facts }: Sql): Refusal | undefined {
    const sizes = facts.statements.flatMap(({ action, start, end }) => (action?.type === 'prepare' ? end - start : []));
    const total = sizes.reduce((sum, size) => sum + size, 0);
    return sizes.length > 0 ? this.refuseAnother(total, sizes.length) : undefined;
  }

  /** Makes `name` free or taken on the backend, as it is for the client. */
  alignName(backend: StatementChannel, name: string): Readiness {
    if (this.#inDoubt(backend, name)) return 'wait';
    if (this.#own.get(name)) backend.statements.occupy(name);
    else backend.statements.vacate(name);
    return 'ready';
  }

  /** Makes `name` stand on the backend for the client's statement, or for nothing if the client has none. */
  align(backend: StatementChannel, name: string, mayEvict = true): Readiness {
    if (this.#inDoubt(backend, name)) return 'wait';
    const statement = this.#own.get(name);
    if (statement?.sameAs(backend.statements.held.get(name))) return 'ready';
    backend.statements.vacate(name);
    if (!statement) return 'ready';
    if (mayEvict && name) backend.statements.makeRoom();
    if (statement !== this.#stale) return this.#prepareAgain(backend, name, statement);
    this.#stale = undefined;
    return 'stale';
  }

  /** Aligns all that `sql` reaches through EXECUTE, PREPARE, DEALLOCATE or `pg_prepared_statements`. */
  alignFor(backend: StatementChannel, sql: Sql): Readiness {
    if (backend.replies.head) return 'wait';
    const texts = [sql, ...this.executedBy(sql)];
    const statements = texts.flatMap(({ facts }) => facts.statements);
    const actions = statements.flatMap(({ action }) => (action && 'name' in action ? [action] : []));
    const names = new Set(actions.filter(({ type }) => type === 'execute').map(({ name }) => name));
    if (texts.some(({ listsPrepared }) => listsPrepared) && this.#own.settled.size < MAX_STATEMENTS_PER_BACKEND) {
      for (const name of backend.statements.held.settled.keys()) if (!this.get(name)) names.add(name);
      for (const [name, statement] of this.#own.settled) if (name && statement !== this.#stale) names.add(name);
    }
    for (const name of names) {
      const readiness = this.align(backend, name, false);
      if (readiness !== 'ready') return readiness;
    }
    for (const { name } of actions) this.alignName(backend, name);
    return backend.replies.head ? 'wait' : 'ready';
  }

  /** Records that `name` stands for `statement`, or for nothing, on both sides once `reply` has come. */
  expect(backend: StatementChannel, name: string, statement: Statement | undefined, reply: Reply): Reply {
    const proposal = this.#own.propose(name, statement, backend.replies.batch);
    if (name && statement) this.#bytes += statement.sql.text.length;
    reply.onEnd = (outcome) => {
      this.#own.settle(proposal, outcome !== 'skipped' && (outcome === 'done' || !statement));
      if (outcome === 'failed' && name === '') this.#own.settled.delete(name);
    };
    return backend.statements.expect(name, statement, reply);
  }

  /** A Query drops the unnamed statement. */
  expectQuery(backend: StatementChannel, reply: Reply): Reply {
    const someone = this.#own.get('') ?? backend.statements.held.get('');
    return someone || this.#own.proposals > 0 ? this.expect(backend, '', undefined, reply) : reply;
  }

  /** Ends a batch that stood in for a Query. The backend keeps its unnamed statement, but the client has none. */
  forgetUnnamed(backend: StatementChannel, reply: Reply): void {
    const proposal = this.#own.propose('', undefined, backend.replies.batch);
    reply.onEnd = (outcome) => this.#own.settle(proposal, outcome !== 'skipped');
  }

  /** For a Parse or Query that the backend never sees. */
  setUnnamed(definition: Definition | undefined): void {
    const { settled } = this.#own;
    if (!definition) settled.delete('');
    else if (settled.get('')?.sql !== definition.sql) {
      settled.set('', new Statement(definition.sql, definition.body, undefined));
    }
  }

  /** Takes another client's statement as its own. A backend gets it when it is first used. */
  adopt(name: string, statement: Statement): void {
    this.#own.settled.set(name, statement);
    this.#bytes += statement.sql.text.length;
  }

  /** The texts that `sql` runs through EXECUTE. One that was made by Parse can be an EXECUTE itself. */
  executedBy(sql: Sql): Sql[] {
    const reached = new Set([sql]);
    for (const { facts } of reached) {
      for (const { action } of facts.statements) {
        const executed = action?.type === 'execute' && this.get(action.name)?.sql;
        if (executed) reached.add(executed);
      }
    }
    return [...reached].slice(1);
  }

  /** Follows a client's Parse, to learn what a later Parse on another backend must match. */
  learnShape(backend: StatementChannel, name: string, statement: Statement): void {
    if (!KINDS_WITH_FIXED_SHAPE.has(statement.sql.facts.statements[0]?.kind ?? '')) return;
    describeInto(backend, name, statement);
  }

  /** Takes over what a statement of `sql` did to prepared statements, once it has completed. */
  completed(backend: StatementChannel, sql: Sql, { action, kind, start, end }: StatementFacts): void {
    const sides = [this.#own.settled, backend.statements.held.settled];
    if (action?.type === 'execute') {
      const executed = this.get(action.name)?.sql;
      const [only] = executed?.facts.statements ?? [];
      if (executed && only && kind === 'EXECUTE') this.completed(backend, executed, only);
      return;
    }
    if (action?.type === 'prepare') {
      const statement = new Statement(sqlOf(sql.text.slice(start, end)), undefined, undefined);
      this.#bytes += end - start;
      for (const side of sides) side.set(action.name, statement);
    } else if (action?.type === 'deallocate') {
      for (const side of sides) side.delete(action.name);
    } else if (action?.type === 'deallocate-all' || action?.type === 'discard-all') {
      for (const side of sides) for (const name of side.keys()) if (name) side.delete(name);
    } else return;
    backend.statements.recount();
  }

  #inDoubt(backend: StatementChannel, name: string): boolean {
    const { batch } = backend.replies;
    return this.#own.inDoubt(name, batch) || backend.statements.held.inDoubt(name, batch);
  }

  #prepareAgain(backend: StatementChannel, name: string, statement: Statement): Readiness {
    const { statements } = backend;
    const { sql, definition, types, shape } = statement;
    if (definition === undefined) {
      statements.vacate(SCRATCH);
      const parse = frontend.parse(SCRATCH, frontend.untypedDefinition(sql.text));
      backend.send(statements.expect(SCRATCH, {}, new Reply('parse', 'errors')), parse);
      backend.send(new Reply('bind', 'errors'), frontend.bind(SCRATCH, SCRATCH));
      backend.send(statements.expect(name, statement, new Reply('execute', 'errors')), frontend.execute(SCRATCH));
      backend.send(new Reply('close', 'errors'), frontend.close(frontend.TARGET.portal, SCRATCH));
      statements.vacate(SCRATCH);
      return 'ready';
    }
    const parse = frontend.parse(name, types ? definition.slice(0, definition.indexOf('\0') + 1) + types : definition);
    backend.send(statements.expect(name, statement, new Reply('parse', 'errors')), parse);
    if (!shape) return 'ready';
    // The client decodes rows by the description that it once got, so they must not run in another shape.
    const found = new Statement(sql, definition, undefined);
    describeInto(backend, name, found).onEnd = (outcome) => {
      if (outcome === 'skipped' || found.shape === shape) return;
      statements.held.settled.set(name, found);
      if (outcome === 'done') this.#stale = statement;
    };
    return 'wait';
  }
}

function describeInto(backend: Channel, name: string, statement: Statement): Reply {
  const reply = new Reply('describe', 'errors');
  reply.watch = (type, body) => {
    let typeIds: number[] = [];
    if (type === BACKEND.parameterDescription) {
      statement.types = body.toString('latin1');
      typeIds = readParameterDescription(body);
    } else if (type === BACKEND.rowDescription) {
      const columns = readRowDescription(body);
      statement.shape = JSON.stringify(columns);
      typeIds = columns.map((column) => column.type);
    } else if (type === BACKEND.noData) statement.shape = '';
    if (typeIds.some((id) => id >= FIRST_USER_OID)) statement.usesCustomTypes = true;
    return true;
  };
  backend.send(reply, frontend.describe(frontend.TARGET.statement, name));
  return reply;
}
