import { CONTINUED, HEADER_BYTES } from '../../../../shared/engines/postgres/message-reader.js';
import { Refusal } from '../../../../shared/errors.js';
import type { Backend } from '../backend/backend.js';
import { Reply } from '../backend/replies.js';
import { Incoming, sqlTooLong } from '../client/incoming.js';
import type { Identity } from '../identity/identity.js';
import type { PostgresPool } from '../pool/pool.js';
import type { Sql } from '../sql/sql.js';
import type { Candidate } from '../state/auto-prepare.js';
import type { ClientStatements } from '../state/client-statements.js';
import type { SessionState } from '../state/session-state.js';
import { restoreSettings } from '../state/state-transfer.js';
import { BACKEND, TRANSACTION } from '../wire/backend-messages.js';
import { FRONTEND, malformed, query, sync } from '../wire/frontend-messages.js';
import type { Shortcut } from './auto-prepared-run.js';
import { hideAnchors } from './capture-anchors.js';
import { ExtendedRequests } from './extended-requests.js';
import { Flow } from './flow.js';
import { ambiguousText, type Guard, isLargeObjectFunction } from './guard.js';
import { type KeyedRead, keyedRead } from './keyed-read.js';
import { adoptKnown } from './known-statements.js';
import { upToRefusal } from './partial-query.js';
import { RefusedMessage, staleShape } from './refusal.js';
import { tagAsTruncate } from './restart-identity.js';
import { asBatch, mayReturnRows } from './row-limit.js';
import { Screening } from './statement-policy.js';

/** KeyedSemaphore each message of one client into what its backend must be sent. */
export class Requests {
  readonly statements: ClientStatements;
  readonly flow = new Flow();
  readonly #screening: Screening;
  readonly #extended: ExtendedRequests;
  /** The proxy has sent messages of its own ahead of the current Query, whose failure is that Query's. */
  #queryBegun = false;

  constructor(pool: PostgresPool, state: SessionState, guard: Guard, identity: Identity, limitsRows: boolean) {
    this.#screening = new Screening(pool, state, guard, identity, limitsRows);
    this.#extended = new ExtendedRequests(this.#screening, this.flow);
    this.statements = this.#screening.statements;
  }

  get shortcut(): Shortcut | undefined {
    return this.#extended.shortcut;
  }

  /** What it has read of a workspace would count against whoever took its session over. */
  get hasReadWorkspace(): boolean {
    return this.#screening.capture?.hasRead ?? false;
  }

  /** For the next message only. */
  allowShortcut(place: 'first' | 'inside'): void {
    this.#extended.mayShortcut = place;
  }

  get repeated(): Candidate | undefined {
    return this.#extended.repeated;
  }

  /** The read that is all of `input`, if it can go in a convoy. */
  readOf(input: Incoming): KeyedRead | undefined {
    return keyedRead(this.#screening, input);
  }

  /** True when the current message is a Parse that has been taken without a backend. */
  adopt(input: Incoming): boolean {
    return adoptKnown(this.#screening, input);
  }

  /** Forgets what belongs to one transaction on one backend. */
  reset(): void {
    this.flow.reset();
    this.#extended.reset();
    this.#screening.identity.reset();
    this.#queryBegun = false;
  }

  /** Returns false when the message must be offered again later. */
  send(backend: Backend, input: Incoming): boolean {
    if (input.type === CONTINUED) {
      if (this.flow.streaming) backend.pass(input.bytes, input.start, input.end);
      return true;
    }
    this.flow.streaming = false;
    const sent = this.#send(backend, input, input.type);
    this.#extended.mayShortcut = undefined;
    if (sent) this.#screening.identity.afterMessage();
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
        return this.#extended.parse(backend, input);
      case FRONTEND.bind:
        return this.#extended.bind(backend, input);
      case FRONTEND.describe:
        return this.#extended.describe(backend, input);
      case FRONTEND.execute:
        this.#screening.guard.unreported = true;
        return this.#extended.execute(backend, input);
      case FRONTEND.close:
        return this.#extended.close(backend, input);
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
      this.statements.forgetUnnamed(backend, reply);
    }
    return flow.forward(backend, reply, input);
  }

  #query(backend: Backend, input: Incoming): boolean {
    const { flow, statements } = this;
    const screening = this.#screening;
    const { head } = backend.replies;
    const sql = input.definition?.sql;
    if (!sql) return this.#refuseQuery(backend, sqlTooLong(), sql);
    const unreadable = screening.guard.cannotReadYet(screening.pool.route, sql);
    if (head && (unreadable || sql.usesPrepared)) return false;
    const refusal = unreadable ? ambiguousText() : screening.refuse(sql);
    if (refusal) {
      const part = unreadable || input === flow.expansion ? undefined : upToRefusal(screening, sql);
      if (!part) return this.#refuseQuery(backend, refusal, sql);
      flow.expansion = part;
      return true;
    }
    if (screening.rowLimit && mayReturnRows(sql)) {
      flow.expansion = new Incoming();
      flow.expansion.push(asBatch(sql));
      return true;
    }
    const personal = screening.identity.concerns(sql);
    if (personal) {
      const readiness = screening.identity.beforeQuery(backend, sql);
      if (readiness instanceof Refusal) return this.#refuseQuery(backend, readiness, sql);
      if (readiness === 'wait') return false;
    }
    if (sql.usesPrepared) {
      const readiness = statements.alignFor(backend, sql);
      this.#queryBegun = readiness === 'wait';
      if (readiness === 'wait') return false;
      if (readiness === 'stale') return this.#refuseQuery(backend, staleShape(), sql);
    }
    screening.note(sql);
    screening.guard.unreported = true;
    flow.unflushed = 0;
    const anchored = screening.anchoredFor(sql);
    const confirm = screening.tellCapture(backend, anchored ?? sql);
    if (!confirm && this.#extended.takeQuery(backend, sql)) return true;
    const reply = new Reply('query', 'client', sql);
    const resets = screening.state.startupValuesResetBy(sql);
    if (sql.usesPrepared) screening.followStatements(backend, reply, sql);
    if (resets || confirm) {
      sendAfterQuery(backend, reply, () => {
        confirm?.();
        if (resets) restoreSettings(backend, resets);
      });
    }
    if (personal) screening.identity.follow(reply, sql);
    statements.expectQuery(backend, reply);
    const standIn = screening.standInFor(anchored ?? sql) ?? anchored?.text;
    if (anchored) hideAnchors(reply, anchored);
    else if (standIn) tagAsTruncate(backend, reply, sql);
    const text = (personal && screening.identity.withLeadIn(backend, reply, sql, standIn ?? sql.text)) || standIn;
    if (text) backend.send(reply, query(text));
    else flow.forward(backend, reply, input);
    if (sql.usesPrepared || resets || confirm || sql.copies === 'in' || input === flow.expansion)
      flow.holdUntilAnswered(backend);
    return true;
  }

  #functionCall(backend: Backend, input: Incoming): true {
    if (input.length < HEADER_BYTES + 4) throw malformed();
    const { guard, pool, state } = this.#screening;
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
    this.#screening.guard.unreported = true;
    this.statements.expectQuery(backend, refusal);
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
