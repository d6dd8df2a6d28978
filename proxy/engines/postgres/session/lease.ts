import { SQLSTATE, sqlstateOf } from '../../../../shared/engines/postgres/sqlstate.js';
import { Refusal } from '../../../../shared/errors.js';
import type { Login } from '../../../clients/session.js';
import type { ClientSocket } from '../../../sockets/client-socket.js';
import type { Outbox } from '../../../sockets/outbox.js';
import type { SessionMetrics } from '../../../statistics/session-metrics.js';
import type { Backend, Loss, PostgresUser } from '../backend/backend.js';
import { Reply } from '../backend/replies.js';
import type { Incoming } from '../client/incoming.js';
import type { Identity } from '../identity/identity.js';
import type { Slot } from '../pool/client.js';
import type { PostgresPool } from '../pool/pool.js';
import type { SessionState } from '../state/session-state.js';
import { beginLate, handOver } from '../state/state-transfer.js';
import { errorResponse, type ServerError, TRANSACTION } from '../wire/backend-messages.js';
import { flush, sync } from '../wire/frontend-messages.js';
import { acknowledgeBegin } from './early-begin.js';
import { type Guard, mustStayReadOnly } from './guard.js';
import { cancelled, evicted, lostBackend, mayReplay, moved } from './interruptions.js';
import type { Announcer } from './parameter-reporter.js';
import { RefusedMessage } from './refusal.js';
import type { Requests } from './requests.js';
import { review } from './review.js';
import type { Services } from './services.js';
import { overTime, Watchdog } from './watchdog.js';

/** Input is kept up to this size until the first reply, to be sent again if the backend turns out to be dead. */
const MAX_REPLAY_BYTES = 1 << 20;
/** A client that never stops pipelining must let others have a turn after this long. */
const TURN_MS = 100;
/** A backend that has answered within this time is taken to be alive. */
const JUST_HEARD_MS = 20;
/** How long a backend waits for its client's `currval`: while others wait for it, at most then, and while none do. */
const CURRVAL_MS = { wanted: 250, longest: 2_000, unwanted: 2_000 };

/** A session, as its lease sees it. */
export interface Lessee {
  readonly login: Pick<Login, 'grant' | 'streaming' | 'rekey'>;
  readonly services: Services;
  readonly pool: PostgresPool;
  readonly client: ClientSocket<Incoming>;
  readonly state: SessionState;
  readonly guard: Guard;
  readonly identity: Identity;
  readonly requests: Requests;
  readonly announcer: Announcer;
  readonly metrics: SessionMetrics;
  readonly gone: boolean;
  /** Why it is to end as soon as no transaction is open. */
  readonly dismissal: Refusal | undefined;
  lease: Lease | undefined;
  /** Backends lost since the client last got a reply. */
  losses: number;
  advance(): void;
  /** Input waits, and the backend stays, until `work` is done. */
  pauseInputUntil(work: Promise<void>): Promise<void>;
  /** Goes back to the first message of this lease. With `refusal`, that is the answer to what the client has sent. */
  startOver(refusal: Refusal | undefined): void;
  end(error: Refusal): void;
  fail(error: unknown): void;
  finish(): void;
}

/** One client's use of one backend: for a transaction, or for as long as something pins it. */
export class Lease implements PostgresUser {
  readonly backend: Backend;
  readonly output: Outbox;
  readonly since = performance.now();
  #watchdog: Watchdog | undefined;
  /** The backend has run something that no review has covered. */
  #unreviewed = false;
  /** The backend is here for a message that is yet to be sent. */
  #unused = false;
  #cancelled = false;
  /** `possible`: a BEGIN can be acknowledged at once. `owed`: it has been, and goes with the client's next message. */
  #begin: 'possible' | 'owed' | undefined;
  #begunEarly = false;
  /** It has its place in the share that pins have. */
  #admitted = false;
  /** It waits for no `currval` after the transaction that is open. */
  #yields = false;

  constructor(
    private readonly slot: Slot,
    private readonly session: Lessee,
  ) {
    const { backend } = slot;
    this.backend = backend;
    this.output = session.client.output;
    backend.user = this;
    const { pool, state } = session;
    const busy = pool.waiters > 0 && !pool.direct && this.since - backend.heardAt < JUST_HEARD_MS;
    if (busy && !session.identity.listener && backend.settingsKey === state.settings.key) this.#begin = 'possible';
    handOver(backend, session, state.settings, pool.schema);
    if (!session.announcer.greeted) {
      this.#askForGreeting();
      return;
    }
    backend.statements.makeRoom();
    session.client.input.mark();
    if (session.services.runtime.config.autoPrepare) session.requests.allowShortcut('first');
    this.#unused = true;
  }

  get pinned(): boolean {
    return this.session.state.pins.size > 0 || this.session.pool.direct;
  }

  get holdsPin(): boolean {
    return this.#admitted || this.session.state.expectsPin;
  }

  /** Whether the client's next message may follow those that are on their way. */
  get takesInput(): boolean {
    const { backend, session, slot } = this;
    const { head, unsynced, status, copyingIn } = backend.replies;
    if (session.requests.flow.holding || backend.congested) return false;
    if (!head || unsynced || copyingIn || session.client.input.midMessage) return true;
    if (backend.provisional > 0 || session.requests.shortcut?.failed) return false;
    if (status !== TRANSACTION.idle) return true;
    const { pool } = session;
    const wanted = pool.waiters > 0 || slot.budget.contested;
    const turnOver = wanted && !pool.direct && backend.heardAt - this.since > TURN_MS;
    return !turnOver && !session.dismissal && pool.serves(slot);
  }

  send(input: Incoming): void {
    const { backend, session } = this;
    const { requests } = session;
    this.#unused = false;
    this.#unreviewed = true;
    const text = input.definition?.sql.text ?? '';
    if (this.#begin === 'possible' && acknowledgeBegin(input, requests, this.output)) {
      this.#begin = 'owed';
      this.#begunEarly = true;
      session.metrics.statement(session.pool.route, text, 0);
      return;
    }
    const { replies } = backend;
    let place: 'first' | 'inside' | undefined =
      replies.quiet && replies.status === TRANSACTION.open ? 'inside' : undefined;
    if (this.#begin === 'owed') {
      // Until its first statement has answered, the transaction can be begun afresh.
      if (replies.status !== TRANSACTION.failed) {
        place = 'first';
        input.mark();
      }
      beginLate(backend);
    }
    this.#begin = undefined;
    if (place && session.services.runtime.config.autoPrepare) requests.allowShortcut(place);
    if (input.marked > MAX_REPLAY_BYTES && !requests.shortcut) input.unmark();
    if (requests.send(this.backend, input)) input.consume();
    else this.#unused = this.session.identity.waiting;
  }

  async cancel(): Promise<void> {
    if (!this.backend.replies.head || !this.#unreviewed) return;
    this.#cancelled = true;
    await this.session.pauseInputUntil(this.backend.cancel());
  }

  /** Between transactions: reviews the backend, and returns it unless something pins it. */
  settle(): void {
    const { backend, session, slot } = this;
    const { state, pool, requests } = session;
    if (
      !backend.replies.idle ||
      this.#unused ||
      this.#begin === 'owed' ||
      requests.flow.expansion ||
      session.client.input.midMessage
    )
      return;
    if (this.#unreviewed) {
      this.#unreviewed = this.#begunEarly = false;
      const used = requests.repeated;
      requests.reset();
      if (pool.direct) state.forgetActivity();
      const asking = pool.direct ? undefined : review(session, backend, pool.schema, used);
      if (asking) return void session.pauseInputUntil(asking);
    }
    const serves = pool.serves(slot);
    if (!serves || this.#yields) state.stopAwaitingCurrval();
    if (!this.#admitPins()) return;
    session.metrics.pins(state.pins, pool);
    if (!this.pinned) {
      if (session.identity.announced) return void session.pauseInputUntil(session.identity.withdraw(backend));
      backend.resume();
      session.lease = undefined;
      pool.release(slot, backend.heardAt);
    } else if (session.dismissal || !serves) session.end(session.dismissal ?? moved());
  }

  onProgress(): void {
    const { backend, session } = this;
    const { client, requests } = session;
    if (!this.output.empty) {
      client.input.unmark();
      session.losses = 0;
      // After a last reply, the backend first gets the next client's request to work on.
      if (!backend.replies.idle || this.pinned) client.flush();
      if (client.congested) backend.pause();
    }
    requests.flow.onProgress(backend);
    if (requests.shortcut?.failed && backend.replies.quiet) this.#startOver();
    session.advance();
  }

  beforeReady(): void {
    const { parameters, replies } = this.backend;
    const { state, guard, announcer, login, pool, services } = this.session;
    const last = replies.head?.next === undefined;
    if (state.ranDdl && replies.status === TRANSACTION.idle) {
      // Further DDL may be on its way in the same pipeline.
      state.ranDdl = !last;
      services.schemas.changed(pool.route);
    }
    if (replies.status === TRANSACTION.idle) this.session.identity.listener?.beforeIdle();
    if (this.#watchdog) this.#watchdog.struck = false;
    if (last) guard.trust(parameters);
    const changed = announcer.update(parameters);
    if (changed && login.grant.role === 'read' && parameters.values.get('default_transaction_read_only') === 'off') {
      this.session.end(mustStayReadOnly());
    }
  }

  hear(notification: Buffer): boolean {
    return this.session.identity.hear(notification);
  }

  reword(error: ServerError, reply: Reply): Buffer | undefined {
    const { sqlstate, message } = error;
    const { pool, guard, identity, metrics } = this.session;
    const { route } = pool;
    const timedOut = sqlstate === SQLSTATE.queryCanceled && this.#watchdog?.struck;
    const refusal = reply instanceof RefusedMessage ? reply : undefined;
    const reason =
      identity.explain(error, reply.sql) ??
      refusal?.reason ??
      (timedOut ? overTime(route.settings.query_timeout_ms) : guard.explain(route, sqlstate, message, reply.sql));
    if (!reason) return undefined;
    metrics.refusal(sqlstateOf(reason));
    return errorResponse(reason, 'ERROR', refusal?.routine);
  }

  onFinished({ request, sql, error, audience, isPrelude }: Reply): void {
    if (audience === 'proxy' || (!error && request !== 'query' && request !== 'execute')) return;
    const ms = isPrelude && !error ? 0 : Math.max(this.backend.heardAt - this.backend.busySince, 0);
    this.session.metrics.lastAt = this.backend.heardAt;
    this.session.metrics.statement(this.session.pool.route, sql?.text ?? '', ms, error?.sqlstate);
  }

  /** The session ends. A statement that still runs is about to be cancelled, and no reply will say so. */
  tallyUnfinished(): void {
    const { backend, session } = this;
    let reply = backend.replies.head;
    while (reply && (reply.isPrelude || !reply.sql)) reply = reply.next;
    if (!reply?.sql) return;
    const ms = Math.max(performance.now() - backend.busySince, 0);
    session.metrics.statement(session.pool.route, reply.sql.text, ms, reply.error?.sqlstate ?? SQLSTATE.queryCanceled);
  }

  onLost(loss: Loss): void {
    const { session } = this;
    if (loss.fault) session.fail(loss.fault);
    else if (this.#survives(loss)) {
      session.lease = undefined;
      this.#startOver();
      session.advance();
    } else if (this.backend.midMessage) session.finish();
    else if (loss.farewell) {
      this.output.add(loss.farewell);
      session.finish();
    } else session.end(lostBackend(loss));
  }

  onTick(now: number): void {
    const { backend, session } = this;
    const { login, pool, client } = session;
    const exempt = pool.direct && login.grant.role === 'admin';
    if (this.#begin === 'owed') {
      this.#begin = undefined;
      beginLate(backend);
      backend.send(new Reply('sync', 'proxy'), sync);
      backend.flush();
    }
    if (
      session.state.pins.has('currval') &&
      this.#yieldAfter(pool.waiters > 0 ? CURRVAL_MS.wanted : CURRVAL_MS.unwanted, now)
    )
      return;
    this.#watchdog ??= new Watchdog(now);
    const verdict = this.#watchdog.judge(backend, client, now, {
      queryMs: exempt || login.streaming ? 0 : pool.route.settings.query_timeout_ms,
      idleMs: exempt ? 0 : session.services.runtime.config.idleInTransactionMs,
    });
    if (verdict instanceof Refusal) session.end(verdict);
    else if (verdict === 'cancel') void session.pauseInputUntil(backend.cancel());
    else if (verdict === 'check') void this.slot.budget.checkHealth(backend, now);
    else if (backend.replies.head && backend.replies.unsynced && !client.input.midMessage) {
      // A client may leave a batch open without asking for its replies, which must not look like a slow statement.
      if (backend.replies.copyingIn || backend.congested) return;
      backend.pass(flush);
      backend.flush();
    }
  }

  yieldIfPossible(): boolean {
    const now = performance.now();
    return this.#yieldAfter(now - this.since > CURRVAL_MS.longest ? -1 : CURRVAL_MS.wanted, now);
  }

  evict(): void {
    const { session } = this;
    if (this.#yieldAfter(0, performance.now()) && session.lease !== this) return;
    session.services.runtime.log.warn(
      { route: session.pool.route.name },
      'ended a client whose backend another tenant needed',
    );
    session.end(evicted());
  }

  /** Stops waiting for a `currval` once the client has been silent for `ms`; at once if that is negative. */
  #yieldAfter(ms: number, now: number): boolean {
    const { backend, session } = this;
    const { state } = session;
    if (state.holdsPin || !(state.pins.has('nextval') || state.pins.has('currval'))) return false;
    if (ms >= 0 && (!backend.replies.idle || now - backend.heardAt < ms)) return false;
    if (backend.replies.idle) state.stopAwaitingCurrval();
    else this.#yields = true;
    session.advance();
    return true;
  }

  /** A pin that no text gave away has not been counted. If there is no room for it, its client is ended. */
  #admitPins(): boolean {
    const { state, pool } = this.session;
    const counted = this.holdsPin;
    state.expectsPin = false;
    const [pin] = state.holdsPin && !counted ? state.pins : [];
    const refusal = pin && pool.pinShare.refuse(pool.route, pin);
    if (refusal) this.session.end(refusal);
    this.#admitted = state.holdsPin;
    return !refusal;
  }

  #askForGreeting(): void {
    const { backend } = this;
    const { pool, state, guard, announcer, identity, login } = this.session;
    const reply = new Reply('sync', 'proxy');
    reply.onEnd = (outcome) => {
      if (outcome !== 'done') return;
      pool.greetings.remember(state.startup, backend.parameters);
      guard.trust(backend.parameters);
      if (login.rekey) {
        identity.pid = backend.pid;
        announcer.cancelKey = login.rekey(backend.pid);
      }
      announcer.greet(backend.parameters);
    };
    backend.send(reply, sync);
  }

  #startOver(): void {
    if (this.#begunEarly) this.#begin = 'owed';
    const refusal = this.#cancelled && this.#unreviewed && !this.#begunEarly ? cancelled() : undefined;
    // The backend stays for the second try, or a new lease would take the same shortcut again.
    this.#unused = !refusal;
    this.session.startOver(refusal);
  }

  /** Whether the client can go on elsewhere: it had nothing on the backend, or what it sent can be sent again. */
  #survives(loss: Loss): boolean {
    const { session } = this;
    const { state } = session;
    const isLogin = !session.announcer.greeted;
    if (!isLogin && !this.#unreviewed && !state.active && state.pins.size === 0 && !session.pool.direct) return true;
    if (this.#begunEarly || !this.output.empty || (session.client.input.marked === 0 && !isLogin)) return false;
    const answered = this.backend.heardAt > this.since;
    return mayReplay(loss, { number: ++session.losses, startedAt: this.since, answered, isLogin }, state);
  }
}
