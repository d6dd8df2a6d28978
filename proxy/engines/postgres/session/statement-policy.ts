import type { Refusal } from '../../../../shared/errors.js';
import type { Backend } from '../backend/backend.js';
import type { Reply } from '../backend/replies.js';
import type { Identity } from '../identity/identity.js';
import type { PostgresPool } from '../pool/pool.js';
import { type Sql, sqlOf } from '../sql/sql.js';
import { ClientStatements } from '../state/client-statements.js';
import { pinOf, type SessionState } from '../state/session-state.js';
import { foldName } from '../state/settings.js';
import { CaptureNotes, callsThatMayWrite, withAnchors } from './capture.js';
import { withAllowedExtensions } from './extensions.js';
import { type Guard, overQuota } from './guard.js';
import { withOwnersTruncate } from './restart-identity.js';

/** What is done about each SQL text that is to run, by either protocol, and about those that it runs by EXECUTE. */
export class StatementPolicy {
  readonly statements = new ClientStatements();
  capture: CaptureNotes | undefined = undefined;

  constructor(
    readonly pool: PostgresPool,
    readonly state: SessionState,
    readonly guard: Guard,
    readonly identity: Identity,
    private readonly limitsRows: boolean,
  ) {}

  /** 0 is none. */
  get rowLimit(): number {
    const { limit_wire_rows, max_rows_per_query } = this.pool.route.settings;
    return limit_wire_rows && this.limitsRows ? max_rows_per_query : 0;
  }

  refuse(sql: Sql, parameters?: (Buffer | null)[]): Refusal | undefined {
    let refusal = this.#refuseText(sql, parameters);
    if (!sql.usesPrepared) return refusal;
    for (const executed of this.statements.executedBy(sql)) refusal ??= this.#refuseText(executed);
    return refusal ?? this.statements.refusePrepares(sql);
  }

  /** The text to run in the place of `sql`, if it needs another. A temporary table is the client's, not the owner's. */
  standInFor(sql: Sql): string | undefined {
    const needsOwner = sql.truncates && this.pool.route.kind === 'tenant' && !this.state.madeTempObjects;
    let text = needsOwner ? withOwnersTruncate(sql) : undefined;
    if (sql.createsExtension) text = withAllowedExtensions(text ? sqlOf(text) : sql, this.pool.extensions) ?? text;
    return sql.personal ? (this.identity.standInFor(text ? sqlOf(text) : sql) ?? text) : text;
  }

  note(sql: Sql, parameters?: (Buffer | null)[]): void {
    const survey = this.pool.schema.current;
    this.state.note(sql, survey, parameters);
    if (sql.usesPrepared) for (const executed of this.statements.executedBy(sql)) this.state.note(executed, survey);
  }

  get #tellsCapture(): boolean {
    return this.pool.route.captured && this.pool.role === 'admin';
  }

  /** The Query to run in the place of `sql`, if a workspace's capture needs another. */
  anchoredFor(sql: Sql): Sql | undefined {
    return this.#tellsCapture && callsThatMayWrite(sql) ? withAnchors(sql) : undefined;
  }

  /** Call just before `sql` is sent to run. May give what is to be sent once it has succeeded. */
  tellCapture(backend: Backend, sql: Sql, bound?: Buffer): (() => void) | undefined {
    if (!this.#tellsCapture) return undefined;
    this.capture ??= new CaptureNotes();
    return this.capture.announce(backend, sql, this.statements.executedBy(sql), bound);
  }

  /** Each CommandComplete tells that one more statement of `sql` has taken effect. */
  followStatements(backend: Backend, reply: Reply, sql: Sql): void {
    reply.onEachStatement(sql, (statement) => {
      this.statements.completed(backend, sql, statement);
      if (statement.action?.type === 'discard-all') this.state.discardedAll();
      return true;
    });
  }

  #refuseText(sql: Sql, parameters?: (Buffer | null)[]): Refusal | undefined {
    return (
      this.guard.refuse(this.pool.route, sql, parameters) ?? this.#refuseAdding(sql) ?? this.#refusePin(sql, parameters)
    );
  }

  /** `DROP FUNCTION f()` reads like a call. */
  #refuseAdding({ facts }: Sql): Refusal | undefined {
    const { route, schema } = this.pool;
    if (!route.overQuota || facts.statements.every(({ need }) => need === 'ddl')) return undefined;
    const name = facts.calls.find((called) => schema.lastSurvey?.adding.has(foldName(called)));
    return name === undefined ? undefined : overQuota(route, `${Buffer.from(name, 'latin1')}(), which writes,`);
  }

  /** Unless it is refused, a statement that will pin has its place in the share from now on. */
  #refusePin(sql: Sql, parameters?: (Buffer | null)[]): Refusal | undefined {
    const { pool, state } = this;
    const pin = sql.inert || pool.direct || state.holdsPin ? undefined : pinOf(sql, pool.schema.lastSurvey, parameters);
    if (!pin) return undefined;
    const refusal = pool.pinShare.refuse(pool.route, pin);
    state.expectsPin = !refusal;
    return refusal;
  }
}
