import { CONTINUED, HEADER_BYTES } from '../../../../shared/engines/postgres/message-reader.js';
import { SQLSTATE, sqlstateOf } from '../../../../shared/engines/postgres/sqlstate.js';
import { Refusal } from '../../../../shared/errors.js';
import type { Backend } from '../backend/backend.js';
import { Reply } from '../backend/replies.js';
import { Incoming, sqlTooLong } from '../client/incoming.js';
import type { Definition, Sql } from '../sql/sql.js';
import { type RepeatedStatement, templateOf } from '../state/auto-prepare.js';
import { type Readiness, Statement } from '../state/client-statements.js';
import { restoreAfterDiscard, restoreSettings } from '../state/state-transfer.js';
import { BACKEND, TRANSACTION } from '../wire/backend-messages.js';
import * as frontend from '../wire/frontend-messages.js';
import { FRONTEND, malformed, query, sync } from '../wire/frontend-messages.js';
import { AutoPreparedRun } from './auto-prepared-run.js';
import { hideAnchors } from './capture.js';
import { RefusedMessage, staleShape, UNRUNNABLE } from './errors.js';
import { Flow } from './flow.js';
import { ambiguousText, isLargeObjectFunction, UNBOUND } from './guard.js';
import { rememberIfAccepted } from './known-statements.js';
import { asBatch, failBeyond, mayReturnRows } from './row-limit.js';
import { tagAsSent } from './stand-ins.js';
import type { StatementPolicy } from './statement-policy.js';

const { TARGET, nameAt, nameEnd } = frontend;

interface Portal {
  sql: Sql;
  rows: number;
  /** The rest of its Bind, where a workspace's capture may want the values. */
  bound?: Buffer;
  begun?: boolean;
}

/** Turns each message of one client into what its backend must be sent. False means that it must be offered again. */
export class Requests {
  readonly flow = new Flow();
  /** Set for the next message, if it is the first on a backend fresh from the pool, or inside a transaction. */
  mayAutoPrepare: 'first' | 'inside' | undefined = undefined;
  preparedRun: AutoPreparedRun | undefined = undefined;
  /** A repeated statement that has run, whose plan may be due for a look. */
  repeated: RepeatedStatement | undefined = undefined;
  #bindsPreparedRun = false;
  #portals: Map<string, Portal> | undefined;
  #unnamedPortal: Portal | undefined;
  /** The proxy has sent messages of its own ahead of the current Query, whose failure is that Query's. */
  #queryBegun = false;

  constructor(private readonly policy: StatementPolicy) {}

  /** Forgets what belongs to one transaction on one backend. */
  reset(): void {
    this.flow.reset();
    this.policy.identity.reset();
    this.#portals = this.#unnamedPortal = this.preparedRun = this.repeated = undefined;
    this.#bindsPreparedRun = this.#queryBegun = false;
  }

  send(backend: Backend, input: Incoming): boolean {
    if (input.type === CONTINUED) {
      if (this.flow.streaming) backend.pass(input.bytes, input.start, input.end);
      return true;
    }
    this.flow.streaming = false;
    const sent = this.#send(backend, input, input.type);
    this.mayAutoPrepare = undefined;
    if (sent) this.policy.identity.afterMessage();
    else this.flow.holdUntilAnswered(backend);
    if (sent && input === this.flow.expansion && input.type === FRONTEND.query) this.flow.expansion = undefined;
    return sent;
  }

  #send(backend: Backend, input: Incoming, type: number): boolean {
    const { replies } = backend;
    if (replies.copyingIn) return this.flow.duringCopy(backend, input);
    if (type === FRONTEND.sync) return this.#sync(backend, input);
    if (replies.skipping) {
      if (this.#queryBegun) backend.send(new Reply('sync', 'client'), sync);
      this.#queryBegun = false;
      return true;
    }
    switch (type) {
      case FRONTEND.query:
        return this.#query(backend, input);
      case FRONTEND.parse:
        return this.#parse(backend, input);
      case FRONTEND.bind:
        return this.#bind(backend, input);
      case FRONTEND.describe:
        return this.#describe(backend, input);
      case FRONTEND.execute:
        this.policy.guard.unreported = true;
        return this.#execute(backend, input);
      case FRONTEND.close:
        return this.#close(backend, input);
      case FRONTEND.functionCall:
        return this.#functionCall(backend, input);
      case FRONTEND.flush:
        backend.pass(input.bytes, input.start, input.end);
        return true;
      default:
        // COPY messages outside a COPY, which PostgreSQL ignores too.
        return true;
    }
  }

  #sync(backend: Backend, input: Incoming): true {
    const { flow } = this;
    const reply = new Reply('sync', 'client');
    flow.unflushed = 0;
    if (input === flow.expansion) {
      flow.expansion = undefined;
      this.policy.statements.forgetUnnamed(backend, reply);
    }
    return flow.forward(backend, reply, input);
  }

  #query(backend: Backend, input: Incoming): boolean {
    const { flow, policy } = this;
    const { statements } = policy;
    const { head } = backend.replies;
    const sql = input.definition?.sql;
    if (!sql) return this.#refuseQuery(backend, sqlTooLong(), sql);
    const unreadable = policy.guard.cannotReadYet(policy.pool.route, sql);
    if (head && (unreadable || sql.usesPrepared)) return false;
    const refusal = unreadable ? ambiguousText() : policy.refuse(sql);
    if (refusal) {
      const part = unreadable || input === flow.expansion ? undefined : upToRefusal(policy, sql);
      if (!part) return this.#refuseQuery(backend, refusal, sql);
      flow.expansion = part;
      return true;
    }
    if (policy.rowLimit && mayReturnRows(sql)) {
      flow.expansion = new Incoming();
      flow.expansion.push(asBatch(sql));
      return true;
    }
    const personal = policy.identity.concerns(sql);
    if (personal) {
      const readiness = policy.identity.beforeQuery(backend, sql);
      if (readiness instanceof Refusal) return this.#refuseQuery(backend, readiness, sql);
      if (readiness === 'wait') return false;
    }
    if (sql.usesPrepared) {
      const readiness = statements.alignFor(backend, sql);
      this.#queryBegun = readiness === 'wait';
      if (readiness === 'wait') return false;
      if (readiness === 'stale') return this.#refuseQuery(backend, staleShape(), sql);
    }
    policy.note(sql);
    policy.guard.unreported = true;
    flow.unflushed = 0;
    const anchored = policy.anchoredFor(sql);
    const confirm = policy.tellCapture(backend, anchored ?? sql);
    if (!confirm && this.#autoPrepareQuery(backend, sql)) return true;
    const reply = new Reply('query', 'client', sql);
    const resets = policy.state.startupValuesResetBy(sql);
    if (sql.usesPrepared) policy.followStatements(backend, reply, sql);
    if (resets || confirm) {
      sendAfterQuery(backend, reply, () => {
        confirm?.();
        if (resets) restoreSettings(backend, resets);
      });
    }
    if (personal) policy.identity.follow(reply, sql);
    statements.expectQuery(backend, reply);
    const standIn = policy.standInFor(anchored ?? sql) ?? anchored?.text;
    if (standIn) tagAsSent(backend, reply, sql);
    if (anchored) hideAnchors(reply, anchored);
    const text = (personal && policy.identity.withLeadIn(backend, reply, sql, standIn ?? sql.text)) || standIn;
    if (text) backend.send(reply, query(text));
    else flow.forward(backend, reply, input);
    if (sql.usesPrepared || resets || confirm || sql.copies === 'in' || input === flow.expansion)
      flow.holdUntilAnswered(backend);
    return true;
  }

  #parse(backend: Backend, input: Incoming): boolean {
    const { statements, guard, pool, state } = this.policy;
    const { bytes, start, end, definition } = input;
    const name = nameAt(bytes, start + HEADER_BYTES, nameEnd(bytes, start + HEADER_BYTES, end));
    if (!definition) return this.#refuseParse(backend, name, sqlTooLong(), undefined);
    const { sql, body } = definition;
    const refusal =
      guard.refuse(pool.route, sql, UNBOUND) ?? (name ? statements.refuseAnother(body.length) : undefined);
    if (refusal) return this.#refuseParse(backend, name, refusal, sql);
    if (this.mayAutoPrepare && !name && this.#autoPrepare(backend, input, definition)) return true;
    // The result of an EXECUTE is described by its statement.
    if (sql.usesPrepared && statements.alignFor(backend, sql) === 'wait') return false;
    if (name) {
      if (statements.alignName(backend, name) === 'wait') return false;
      if (statements.get(name)) return this.flow.forward(backend, new Reply('parse', 'client', sql), input);
      if (!pool.direct) backend.statements.makeRoom();
    }
    const shareable = name && !sql.personal && !sql.facts.timeLiteral && !state.settingsInFlux;
    const context = shareable ? `${pool.schema.generation} ${state.settings.meaningKey}` : undefined;
    const standIn = this.policy.standInFor(sql)?.concat(body.slice(sql.text.length));
    const statement = new Statement(sql, standIn ?? body, context);
    const reply = new Reply('parse', input === this.flow.expansion ? 'errors' : 'client', sql);
    if (!pool.direct) rememberIfAccepted(this.policy, statement, reply);
    statements.expect(backend, name, statement, reply);
    if (standIn) backend.send(reply, frontend.parse(name, standIn));
    else this.flow.forward(backend, reply, input);
    if (name && !pool.direct) statements.learnShape(backend, name, statement);
    return true;
  }

  #bind(backend: Backend, input: Incoming): boolean {
    const { policy, flow } = this;
    if (this.#bindsPreparedRun && this.preparedRun) {
      this.#bindsPreparedRun = false;
      const { sql } = this.preparedRun.candidate.definition;
      this.#unnamedPortal = { sql, rows: 0 };
      policy.note(sql);
      this.preparedRun.bind(input);
      return true;
    }
    const { bytes, start, end } = input;
    const portalEnd = nameEnd(bytes, start + HEADER_BYTES, end);
    const statementEnd = nameEnd(bytes, portalEnd + 1, end);
    const name = nameAt(bytes, portalEnd + 1, statementEnd);
    if (!policy.identity.beforeBind(backend, policy.statements, name)) return false;
    const readiness = this.#align(backend, name);
    if (readiness === 'wait') return false;
    const sql = policy.statements.get(name)?.sql;
    if (sql) {
      const { calls } = sql.facts;
      const setsByParameter = !sql.inert && (calls.includes('set_config') || policy.pool.schema.mayRunText(calls));
      const parameters = setsByParameter ? frontend.bindParameters(bytes.subarray(statementEnd + 1, end)) : undefined;
      const refusal = readiness === 'stale' ? staleShape() : policy.refuse(sql, parameters);
      if (refusal) return refuse(backend, refusal, sql);
      policy.note(sql, parameters);
      const portalName = nameAt(bytes, start + HEADER_BYTES, portalEnd);
      const portal: Portal = { sql, rows: 0 };
      if (policy.pool.route.captured && !sql.inert) portal.bound = Buffer.from(bytes.subarray(statementEnd + 1, end));
      if (portalName) this.#portals = (this.#portals ?? new Map()).set(portalName, portal);
      else this.#unnamedPortal = portal;
    }
    return flow.forward(backend, new Reply('bind', input === flow.expansion ? 'errors' : 'client', sql), input);
  }

  #describe(backend: Backend, input: Incoming): boolean {
    const reply = new Reply('describe', 'client');
    if (input.bytes[input.start + HEADER_BYTES] === TARGET.statement) {
      const readiness = this.#align(backend, targetName(input));
      if (readiness === 'wait') return false;
      if (readiness === 'stale') return refuse(backend, staleShape(), undefined);
    }
    if (input === this.flow.expansion) reply.watch = (type) => type !== BACKEND.noData;
    return this.flow.forward(backend, reply, input);
  }

  #execute(backend: Backend, input: Incoming): boolean {
    const { policy, flow } = this;
    const { bytes, start, end } = input;
    const portalEnd = nameEnd(bytes, start + HEADER_BYTES, end);
    if (portalEnd + 5 !== end) throw frontend.malformed();
    const name = nameAt(bytes, start + HEADER_BYTES, portalEnd);
    const portal = name ? this.#portals?.get(name) : this.#unnamedPortal;
    const sql = portal?.sql;
    const personal = sql !== undefined && policy.identity.concerns(sql);
    const readiness = personal ? policy.identity.beforeExecute(backend, sql) : 'ready';
    if (readiness !== 'ready') return readiness !== 'wait' && refuse(backend, readiness, sql);
    const confirm = portal && !portal.begun ? policy.tellCapture(backend, portal.sql, portal.bound) : undefined;
    if (portal) portal.begun = true;
    const reply = new Reply('execute', 'client', sql);
    if (sql?.usesPrepared) policy.followStatements(backend, reply, sql);
    if (sql?.truncates || sql?.createsExtension) tagAsSent(backend, reply, sql);
    if (personal) policy.identity.follow(reply, sql);
    const limit = policy.rowLimit;
    const limited = limit > 0 && (!sql || mayReturnRows(sql));
    if (limited) {
      const counted = portal ?? { rows: 0 };
      const wanted = bytes.readInt32BE(portalEnd + 1);
      const allowed = Math.max(limit - counted.rows, 0) + 1;
      failBeyond(limit, counted, reply, backend);
      backend.send(reply, frontend.execute(name, wanted > 0 ? Math.min(wanted, allowed) : allowed));
    } else flow.forward(backend, reply, input);

    confirm?.();
    const resets = sql && policy.state.startupValuesResetBy(sql);
    if (resets && sql.facts.statements[0]?.kind === 'DISCARD') restoreAfterDiscard(backend, resets);
    else if (resets) restoreSettings(backend, resets);
    if (limited || sql?.usesPrepared || sql?.copies === 'in') flow.holdUntilAnswered(backend);
    flow.flushInTime(backend, input, policy.pool.route.settings.query_timeout_ms);
    return true;
  }

  #close(backend: Backend, input: Incoming): true {
    const reply = new Reply('close', 'client');
    const target = input.bytes[input.start + HEADER_BYTES];
    if (target === TARGET.statement) this.policy.statements.expect(backend, targetName(input), undefined, reply);
    return this.flow.forward(backend, reply, input);
  }

  /** Runs a Query as a prepared statement, if it differs only in its keys from others that came before. */
  #autoPrepareQuery(backend: Backend, sql: Sql): boolean {
    const { statements, state } = this.policy;
    const template = this.#mayPrepare(sql) ? templateOf(sql) : undefined;
    const candidate = template && this.#consider(backend, template.definition);
    if (!template || !candidate?.savesPlanning(state.settings.meaningKey)) return false;
    this.#start(backend, candidate).query(sql, template.keys, statements);
    return true;
  }

  #autoPrepare(backend: Backend, input: Incoming, definition: Definition): boolean {
    const candidate = this.#mayPrepare(definition.sql) ? this.#consider(backend, definition) : undefined;
    if (!candidate || !AutoPreparedRun.fits(input)) return false;
    // Types that PostgreSQL once chose may no longer be the columns', and a write must not lose by that.
    if (definition.sql.writes && candidate.types !== 'declared') {
      if (this.mayAutoPrepare !== 'first' || candidate.types !== 'integers' || !AutoPreparedRun.bindsIntegers(input))
        return false;
    }
    this.#start(backend, candidate).parse(this.policy.statements);
    this.#bindsPreparedRun = true;
    return true;
  }

  /** A read whose copy has gone stale must be run again, which it cannot be inside a transaction. */
  #mayPrepare(sql: Sql): boolean {
    const { pool, state } = this.policy;
    if (!this.mayAutoPrepare || !sql.writes) return this.mayAutoPrepare === 'first';
    if (pool.direct || state.traces === 'anything' || state.holdsPin) return false;
    return (pool.schema.current?.tracesOf(sql) ?? 'anything') !== 'anything';
  }

  /** A write is prepared only once it is known to parse, and to gain by it. */
  #consider(backend: Backend, definition: Definition): RepeatedStatement | undefined {
    const { pool, state } = this.policy;
    const candidate = pool.schema.autoPrepared.consider(definition);
    if (candidate?.wantsExamination(backend.heardAt)) this.repeated = candidate;
    return !definition.sql.writes || candidate?.genericUnder === state.settings.meaningKey ? candidate : undefined;
  }

  #start(backend: Backend, candidate: RepeatedStatement): AutoPreparedRun {
    this.preparedRun = new AutoPreparedRun(
      candidate,
      backend,
      this.policy.state.settings.meaningKey,
      this.mayAutoPrepare === 'inside',
    );
    return this.preparedRun;
  }

  #align(backend: Backend, name: string): Readiness {
    const { statements } = this.policy;
    const readiness = statements.align(backend, name);
    const sql = statements.get(name)?.sql;
    return readiness === 'ready' && sql?.usesPrepared ? statements.alignFor(backend, sql) : readiness;
  }

  #refuseParse(backend: Backend, name: string, reason: Refusal, sql: Sql | undefined): true {
    const refusal = new RefusedMessage('parse', reason, sql);
    if (!name) this.policy.statements.expect(backend, name, undefined, refusal);
    refusal.sendTo(backend, name);
    return true;
  }

  #functionCall(backend: Backend, input: Incoming): true {
    if (input.length < HEADER_BYTES + 4) throw malformed();
    const { guard, pool, state } = this.policy;
    const id = input.bytes.readUInt32BE(input.start + HEADER_BYTES);
    const refusal = guard.refuseFunctionCall(pool.route, id);
    if (refusal) return this.#refuseQuery(backend, refusal, undefined);
    state.noteFunctionCall(isLargeObjectFunction(id));
    guard.unreported = true;
    return this.flow.forward(backend, new Reply('query', 'client'), input);
  }

  #refuseQuery(backend: Backend, reason: Refusal, sql: Sql | undefined): true {
    const refusal = new RefusedMessage('query', reason, sql);
    this.#queryBegun = false;
    this.policy.guard.unreported = true;
    this.policy.statements.expectQuery(backend, refusal);
    refusal.sendTo(backend);
    return true;
  }
}

/** Holds back the ReadyForQuery of `reply` until what `send` sends has run too. Nothing is sent after a failure. */
function sendAfterQuery(backend: Backend, reply: Reply, send: () => void): void {
  const { watch } = reply;
  reply.watch = (type, body) => {
    if (type !== BACKEND.readyForQuery || reply.error || backend.replies.status === TRANSACTION.failed) {
      return watch?.(type, body) ?? true;
    }
    send();
    backend.send(new Reply('sync', 'client'), sync);
    return false;
  };
}

function refuse(backend: Backend, reason: Refusal, sql: Sql | undefined): true {
  // Drivers that prepare a stale statement again by themselves know the error by its routine.
  const routine = sqlstateOf(reason) === SQLSTATE.featureNotSupported ? 'RevalidateCachedQuery' : undefined;
  new RefusedMessage('parse', reason, sql, routine).sendTo(backend);
  return true;
}

function targetName({ bytes, start, end }: Incoming): string {
  return nameAt(bytes, start + HEADER_BYTES + 1, nameEnd(bytes, start + HEADER_BYTES + 1, end));
}

/**
 * PostgreSQL runs the statements of a Query that come before one which it refuses. This gives them as a Query of their
 * own, to be checked like any other, which ends in a statement that fails when its turn comes.
 */
function upToRefusal({ guard, pool }: StatementPolicy, { text, facts }: Sql): Incoming | undefined {
  let reason: Refusal | undefined;
  const refused = facts.statements.find((statement) => {
    reason = guard.refuseInTurn(pool.route, statement);
    return reason !== undefined;
  });
  if (!refused || refused === facts.statements[0]) return undefined;
  guard.deferred = reason;
  const input = new Incoming();
  input.push(query(`${text.slice(0, refused.start)}SELECT ${UNRUNNABLE}`));
  return input;
}
