import { type BackendRole, backendRole } from '../../../../shared/access.js';
import { HEADER_BYTES } from '../../../../shared/engines/postgres/message-reader.js';
import { loginRole } from '../../../../shared/engines/postgres/roles.js';
import { SQLSTATE, sqlstateOf, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import { Refusal } from '../../../../shared/errors.js';
import { type ClientReport, type Eviction, shortened } from '../../../clients/questions.js';
import type { ClientSession, Login } from '../../../clients/session.js';
import type { Core } from '../../../engine.js';
import type { Port } from '../../../routing/projects.js';
import type { LiveRoute, Route } from '../../../routing/route.js';
import { type ClientEvents, ClientSocket } from '../../../sockets/client-socket.js';
import type { Outbox } from '../../../sockets/outbox.js';
import { SessionMetrics } from '../../../statistics/session-metrics.js';
import { type Backend, type Loss, lostBackend, type PostgresUser } from '../backend/backend.js';
import { Reply } from '../backend/replies.js';
import { Incoming } from '../client/incoming.js';
import { Identity } from '../identity/identity.js';
import type { SharedListeners } from '../listen/shared-listener.js';
import type { KeyedRead, PostgresClient, Slot } from '../pool/client.js';
import type { PostgresPool } from '../pool/pool.js';
import { tryStartup } from '../pool/trial-login.js';
import type { Schemas } from '../state/schemas.js';
import { SessionState } from '../state/session-state.js';
import type { Settings } from '../state/settings.js';
import { handOver } from '../state/state-transfer.js';
import { syncSessionState } from '../state/sync-state.js';
import { CAUSES, type Cause } from '../watch/overuse.js';
import { errorResponse, parseComplete, type ServerError, TRANSACTION } from '../wire/backend-messages.js';
import { FRONTEND, flush, sync } from '../wire/frontend-messages.js';
import { cancelled, evicted, mayReplay, moved, RefusedMessage } from './errors.js';
import { Guard, mustStayReadOnly } from './guard.js';
import { keyedRead } from './keyed-read.js';
import { adoptKnown, parsesAlone } from './known-statements.js';
import { LocalReplies, ParameterReporter, READY } from './local-replies.js';
import { Requests } from './requests.js';
import { StatementPolicy } from './statement-policy.js';
import { overTime, Watchdog } from './watchdog.js';

/** What a client sent just before it vanished may finish within this time, as it would on PostgreSQL. */
const ORPHAN_GRACE_MS = 250;
/** Requests over HTTP come too often for a check of the server each. */
const API_CHECK_AGE_MS = 1_000;
/** Input is kept up to this size until the first reply, to be sent again if the backend turns out to be dead. */
const MAX_REPLAY_BYTES = 1 << 20;
/** A client that never stops pipelining must let others have a turn after this long. */
const TURN_MS = 100;
/** How long a backend waits for its client's `currval`: while others wait for it, at most then, and while none do. */
const CURRVAL_MS = { wanted: 250, longest: 2_000, unwanted: 2_000 };

const STATES: Record<number, string> = {
  [TRANSACTION.idle]: 'idle',
  [TRANSACTION.open]: 'idle in transaction',
  [TRANSACTION.failed]: 'idle in transaction (aborted)',
};

/** What all sessions of a process share. */
export interface Services extends Core {
  schemas: Schemas;
  listeners: SharedListeners;
  poolFor(route: LiveRoute, role: BackendRole, mode: Port): PostgresPool;
}

/** One client after login. It reads the client's messages, and takes a `Lease` of a backend when they need one. */
export class Session implements ClientSession, PostgresClient, ClientEvents {
  readonly pool: PostgresPool;
  readonly client: ClientSocket<Incoming>;
  readonly state: SessionState;
  readonly guard: Guard;
  readonly identity: Identity;
  readonly policy: StatementPolicy;
  readonly requests: Requests;
  readonly reporter: ParameterReporter;
  readonly metrics: SessionMetrics;
  readonly arrivedAt: number;
  read: KeyedRead | undefined = undefined;
  lease: Lease | undefined = undefined;
  lastSlot: Slot | undefined = undefined;
  /** Why it is to end as soon as no transaction is open. */
  endReason: Refusal | undefined = undefined;
  /** Backends lost since the client last got a reply. */
  losses = 0;
  gone = false;
  readonly #localReplies: LocalReplies;
  #waiting = false;
  /** Questions to the backend, cancel requests and scans under way. */
  #pauses = 0;
  #terminated = false;
  #advancing = false;

  constructor(
    readonly login: Login,
    startup: Settings,
    readonly services: Services,
  ) {
    const wire = login.source === 'proxy';
    this.pool = services.poolFor(login.route, backendRole(login.grant), login.mode);
    this.arrivedAt = performance.now() - (wire ? 0 : API_CHECK_AGE_MS);
    this.client = new ClientSocket(login.stream, new Incoming());
    this.state = new SessionState(startup);
    this.guard = new Guard(login.grant, wire ? 'wire' : 'http', this.state);
    this.identity = new Identity(this, login.cancelKey.readInt32BE());
    this.policy = new StatementPolicy(this.pool, this.state, this.guard, this.identity, wire);
    this.requests = new Requests(this.policy);
    this.reporter = new ParameterReporter(this.client.output, login.cancelKey);
    this.metrics = new SessionMetrics(services, login.source);
    this.#localReplies = new LocalReplies(this.client.output);
  }

  get settingsKey(): string {
    return this.state.settings.key;
  }

  get pid(): number {
    return this.identity.pid;
  }

  get asNew(): boolean {
    return (
      !this.gone &&
      !this.lease &&
      !this.#waiting &&
      !this.identity.listener &&
      !this.state.leftTraces &&
      !this.policy.capture?.hasRead
    );
  }

  get heldBytes(): number {
    const unread = this.identity.listener?.unreadBytes ?? 0;
    return this.gone ? 0 : unread + this.client.input.buffered + this.policy.statements.bytes + this.settingsKey.length;
  }

  get onlyPrepares(): boolean {
    return this.reporter.loggedIn && parsesAlone(this.client.input);
  }

  get autoPrepares(): boolean {
    return this.services.runtime.config.autoPrepare;
  }

  /** Another's custom setting reads as '' and not NULL. That shows if it is older than this client, or named next. */
  wouldNotice({ history }: Backend): boolean {
    if (history.customSettings.size === 0 || !this.reporter.loggedIn) return false;
    const since = this.login.source === 'proxy' ? this.arrivedAt : 0;
    const next = this.client.input.definition?.sql;
    for (const [name, madeAt] of history.customSettings) {
      if (this.state.customSettings?.has(name) || this.state.settings.values.has(name)) continue;
      if (madeAt >= since && !(name.includes('.') && next?.text.includes(name))) continue;
      if (!next?.facts.statements.some(({ settings }) => settings?.some((set) => set.name === name))) return true;
    }
    return false;
  }

  start(unread: Buffer): this {
    const { pool } = this;
    pool.join(this, this.login.route);
    this.client.input.push(unread);
    this.client.listen(this);
    const refusal = this.guard.refuseStartup();
    if (refusal) {
      this.end(refusal);
      return this;
    }
    const checking = pool.checkFor(this);
    if (checking) void this.pauseInputUntil(checking.then(() => this.#finishLoginIfPossible()));
    else this.#finishLoginIfPossible();
    this.#awaitListeners();
    this.advance();
    return this;
  }

  /** A client that waits for a backend counts as running what it has sent. */
  report(): ClientReport {
    const { pool, metrics } = this;
    const backend = this.lease?.backend;
    const running = backend?.replies.running;
    const sent = running?.sql ?? (this.#waiting ? this.client.input.definition?.sql : undefined);
    return {
      pid: this.pid,
      backendPid: backend?.pid,
      database: pool.route.name,
      role: this.login.grant.role,
      user: loginRole(pool.route.database.name, pool.role),
      application: this.reporter.application,
      state: running || this.#waiting ? 'active' : (STATES[backend?.replies.status ?? TRANSACTION.idle] as string),
      query: sent ? shortened(sent.text) : metrics.lastText,
      connectedAt: performance.timeOrigin + metrics.connectedAt,
      changedAt: performance.timeOrigin + (running && backend ? backend.busySince : metrics.lastAt),
    };
  }

  evictedBy({ serverId, backendPids, cause }: Eviction): Refusal | undefined {
    const { lease, pool, identity, state } = this;
    if (!lease || pool.route.database.server.id !== serverId || !backendPids.includes(lease.backend.pid))
      return undefined;
    const { only, error } = CAUSES[cause as Cause];
    const listens = identity.listensOnOwnBackend || state.pins.has('listen') || (only === 'direct' && pool.direct);
    return !only || listens ? error : undefined;
  }

  async terminate(error: Refusal): Promise<void> {
    const closed = this.lease?.backend.closed;
    this.end(error);
    await closed;
  }

  async cancel(): Promise<void> {
    if (this.#waiting && this.reporter.loggedIn) {
      this.pool.stopWaiting(this);
      this.onRefused(cancelled());
    } else await this.lease?.cancel();
  }

  end(error: Refusal): void {
    if (this.gone) return;
    this.metrics.refusal(sqlstateOf(error));
    if (!this.lease?.backend.midMessage) this.client.output.add(errorResponse(error, 'FATAL'));
    this.finish();
  }

  endWhenIdle(error: Refusal): void {
    this.endReason ??= error;
    this.advance();
  }

  onInput(): void {
    this.advance();
  }

  onDrain(): void {
    this.lease?.backend.resume();
    this.advance();
  }

  onGone(): void {
    if (this.login.source === 'api' || !this.reporter.loggedIn) {
      this.finish();
      return;
    }
    this.onDrain();
    if (!this.gone) setTimeout(() => this.#terminated || this.finish(), ORPHAN_GRACE_MS).unref();
  }

  onGranted(slot: Slot): void {
    this.#takeLease(slot);
    this.advance();
  }

  onBatchResult(backend: Backend, result: Buffer, ms: number): void {
    const { sql, candidate, isQuery } = this.read as KeyedRead;
    const { output, input } = this.client;
    this.read = undefined;
    this.#waiting = false;
    this.policy.statements.setUnnamed(isQuery ? undefined : candidate.definition);
    do input.consume();
    while (!isQuery && input.type !== FRONTEND.sync && input.next());
    if (!isQuery) output.add(parseComplete);
    // The answer to a Query has no BindComplete.
    output.add(result, isQuery ? HEADER_BYTES : 0);
    this.guard.trust(backend.parameters);
    this.reporter.update(backend.parameters);
    output.add(READY);
    this.metrics.lastAt = backend.heardAt;
    this.metrics.statement(this.pool.route, sql.text, ms);
    this.advance();
  }

  onRefused(error: Refusal): void {
    this.#waiting = false;
    this.read = undefined;
    if (!this.reporter.loggedIn) {
      this.end(error);
      return;
    }
    this.metrics.refusal(sqlstateOf(error));
    this.metrics.statement(this.pool.route, this.client.input.definition?.sql.text ?? '', 0, sqlstateOf(error));
    this.identity.reset();
    this.#localReplies.refusal = error;
    this.advance();
  }

  onRouteChange(previous: Route): void {
    // A driver that has learnt the ids of custom types would misread the same types under their new ids.
    if (previous.database.id !== this.pool.route.database.id) {
      const hadTypes = this.services.schemas.of(previous).lastSurvey?.hasCustomTypes ?? true;
      const knowsTypes = (hadTypes && this.state.readTypeCatalog) || this.policy.statements.usesCustomTypes;
      if (knowsTypes) this.endReason ??= moved();
    }
    this.#awaitListeners();
    this.advance();
  }

  /** Does all that can be done now. Every event ends here. */
  advance(): void {
    if (this.#advancing || this.gone) return;
    this.#advancing = true;
    try {
      if (this.#pauses === 0) this.lease?.settle();
      const stalled = !this.gone && !this.#relayInput();
      this.lease?.backend.flush();
      if (this.endReason && !this.lease && !this.#waiting) this.end(this.endReason);
      this.client.flush();
      if (this.identity.listener) this.identity.deliver();
      this.client.throttle(stalled);
      if (this.#hasLeft(stalled)) this.finish();
    } catch (error) {
      this.fail(error);
    }
    this.#advancing = false;
  }

  /** The backend stays meanwhile. */
  async pauseInputUntil(work: Promise<void>): Promise<void> {
    this.#pauses++;
    await work.catch((error: unknown) => this.fail(error));
    this.#pauses--;
    this.advance();
  }

  /** Goes back to the first message of the lease. With `refusal`, that is the answer to what the client has sent. */
  startOver(refusal: Refusal | undefined): void {
    this.client.input.rewind();
    this.requests.reset();
    this.guard.unreported = this.#terminated = false;
    this.#localReplies.refusal = refusal;
  }

  fail(error: unknown): void {
    if (error instanceof Refusal) {
      this.end(error);
      return;
    }
    this.services.runtime.log.error({ err: error, route: this.pool.route.name }, 'a session failed');
    this.end(new WireError(SQLSTATE.internalError, 'internal error in the proxy'));
  }

  /** The one way out. A backend that is still attached holds something of this client, so it goes too. */
  finish(): void {
    if (this.gone) return;
    this.gone = true;
    this.read = undefined;
    this.metrics.pins(new Set(), this.pool);
    this.lease?.countUnfinished();
    if (this.state.ranDdl) this.services.schemas.changed(this.pool.route);
    this.pool.leave(this);
    this.identity.listener?.close();
    const backend = this.lease?.backend;
    this.lease = undefined;
    if (backend && this.client.input.midMessage) backend.spoiled = true;
    backend?.close();
    this.client.close();
  }

  #finishLoginIfPossible(): void {
    const { pool, state } = this;
    if (pool.direct || this.gone) return;
    const known = pool.loginParameters.exact(state.startup);
    if (known) this.reporter.finishLogin(known);
    else if (pool.exhausted && pool.loginParameters.approximate(state.startup))
      void this.pauseInputUntil(this.#finishLoginWhileBusy());
  }

  /** A login does not wait for a backend: it may be this client's own thread that keeps them all. */
  async #finishLoginWhileBusy(): Promise<void> {
    const { startup } = this.state;
    const verdict = (await tryStartup(this.pool, this, startup)) ?? this.pool.loginParameters.approximate(startup);
    if (verdict instanceof Refusal) this.end(verdict);
    else if (verdict) this.reporter.finishLogin(verdict);
  }

  #awaitListeners(): void {
    const reopening = this.services.listeners.reopening(this.pool.route);
    if (reopening) void this.pauseInputUntil(reopening);
  }

  #hasLeft(stalled: boolean): boolean {
    if (!this.#terminated && (stalled || !this.client.gone)) return false;
    const replies = this.lease?.backend.replies;
    return this.#pauses === 0 && (!replies?.head || replies.copyingIn);
  }

  /** Returns true when it stopped for lack of input. */
  #relayInput(): boolean {
    if (!this.reporter.loggedIn) {
      if (!this.lease && !this.#waiting && this.#pauses === 0) this.#acquire();
      return false;
    }
    while (this.#mayProceed()) {
      const input = this.requests.flow.expansion ?? this.client.input;
      const ready = input.next() && input.ready();
      if (ready === false) {
        this.#localReplies.refusal = undefined;
        return true;
      }
      if (ready !== true) void this.pauseInputUntil(ready);
      else if (input.type === FRONTEND.terminate) {
        this.#terminated = true;
        if (this.lease) this.requests.flow.holdUntilAnswered(this.lease.backend);
      } else if (this.lease) this.lease.send(input);
      else if (this.#localReplies.answer(input.type)) input.consume();
      else if (this.endReason) break;
      else if (adoptKnown(this.policy, input)) {
        this.client.output.add(parseComplete);
        input.consume();
      } else if (!input.definition?.sql.personal || this.identity.subscribe(input.definition.sql) !== 'wait')
        this.#acquire();
    }
    return false;
  }

  #mayProceed(): boolean {
    if (this.gone || this.#waiting || this.#pauses > 0 || this.#terminated) return false;
    return this.lease ? this.lease.takesInput : !this.client.congested;
  }

  #acquire(): void {
    this.#waiting = true;
    // On its own backend, a client may yet want `currval`.
    const mayBatch = this.autoPrepares && this.reporter.loggedIn && this.lastSlot?.backend.tracesOf !== this;
    this.read = mayBatch && !this.identity.listener ? keyedRead(this.policy, this.client.input) : undefined;
    const slot = this.pool.acquire(this);
    if (slot) this.#takeLease(slot);
    else if (this.client.input.definition?.sql.personal) this.identity.whileWaiting();
  }

  #takeLease(slot: Slot): void {
    this.#waiting = false;
    this.lease = new Lease(slot, this);
  }
}

/** One client's use of one backend: for a transaction, or for as long as something pins it. */
class Lease implements PostgresUser {
  readonly backend: Backend;
  readonly output: Outbox;
  readonly since = performance.now();
  #watchdog: Watchdog | undefined;
  /** The backend has run something since the session's state was last read from it. */
  #stateInDoubt = false;
  /** The backend is here for a message that is yet to be sent. */
  #unused = false;
  #cancelled = false;
  /** It has its place in the share that pins have. */
  #admitted = false;
  /** It waits for no `currval` after the transaction that is open. */
  #yields = false;

  constructor(
    private readonly slot: Slot,
    private readonly session: Session,
  ) {
    const { backend } = slot;
    this.backend = backend;
    this.output = session.client.output;
    backend.user = this;
    const { pool, state } = session;
    handOver(backend, session, state.settings, pool.schema);
    if (!session.reporter.loggedIn) {
      this.#askForParameters();
      return;
    }
    backend.statements.makeRoom();
    session.client.input.mark();
    if (session.autoPrepares) session.requests.mayAutoPrepare = 'first';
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
    if (backend.provisional > 0 || session.requests.preparedRun?.failed) return false;
    if (status !== TRANSACTION.idle) return true;
    const { pool } = session;
    const wanted = pool.waiters > 0 || slot.budget.contested;
    const turnOver = wanted && !pool.direct && backend.heardAt - this.since > TURN_MS;
    return !turnOver && !session.endReason && pool.serves(slot);
  }

  send(input: Incoming): void {
    const { backend, session } = this;
    const { requests } = session;
    this.#unused = false;
    this.#stateInDoubt = true;
    const { quiet, status } = backend.replies;
    if (quiet && status === TRANSACTION.open && session.autoPrepares) requests.mayAutoPrepare = 'inside';
    if (input.marked > MAX_REPLAY_BYTES && !requests.preparedRun) input.unmark();
    if (requests.send(this.backend, input)) input.consume();
    else this.#unused = this.session.identity.waiting;
  }

  async cancel(): Promise<void> {
    if (!this.backend.replies.head || !this.#stateInDoubt) return;
    this.#cancelled = true;
    await this.session.pauseInputUntil(this.backend.cancel());
  }

  /** Between transactions: brings the session's state up to date, and returns the backend unless something pins it. */
  settle(): void {
    const { backend, session, slot } = this;
    const { state, pool, requests } = session;
    if (!backend.replies.idle || this.#unused || requests.flow.expansion || session.client.input.midMessage) return;
    if (this.#stateInDoubt) {
      this.#stateInDoubt = false;
      const used = requests.repeated;
      requests.reset();
      if (pool.direct) state.forgetActivity();
      const asking = pool.direct ? this.#surveyOverQuota() : syncSessionState(session, backend, pool.schema, used);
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
    } else if (session.endReason || !serves) session.end(session.endReason ?? moved());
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
    if (requests.preparedRun?.failed && backend.replies.quiet) this.#startOver();
    session.advance();
  }

  beforeReady(): void {
    const { parameters, replies } = this.backend;
    const { state, guard, reporter, login, pool, services } = this.session;
    const last = replies.head?.next === undefined;
    if (state.ranDdl && replies.status === TRANSACTION.idle) {
      // Further DDL may be on its way in the same pipeline.
      state.ranDdl = !last;
      services.schemas.changed(pool.route);
    }
    if (replies.status === TRANSACTION.idle) this.session.identity.listener?.beforeIdle();
    if (this.#watchdog) this.#watchdog.struck = false;
    if (last) guard.trust(parameters);
    const changed = reporter.update(parameters);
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
  countUnfinished(): void {
    const { backend, session } = this;
    const reply = backend.replies.running;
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
    if (verdict instanceof Refusal) {
      session.services.runtime.log.warn({ route: pool.route.name, reason: verdict.message }, 'ended a client');
      session.end(verdict);
    } else if (verdict === 'cancel') void session.pauseInputUntil(backend.cancel());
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

  /** A direct client's state needs no survey, but the quota does. */
  #surveyOverQuota(): Promise<void> | undefined {
    const { route, schema } = this.session.pool;
    return route.overQuota && !schema.current ? schema.takeSurvey(this.backend).then(() => {}) : undefined;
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

  #askForParameters(): void {
    const { backend } = this;
    const { pool, state, guard, reporter, identity, login } = this.session;
    const reply = new Reply('sync', 'proxy');
    reply.onEnd = (outcome) => {
      if (outcome !== 'done') return;
      pool.loginParameters.remember(state.startup, backend.parameters);
      guard.trust(backend.parameters);
      if (login.rekey) {
        identity.pid = backend.pid;
        reporter.cancelKey = login.rekey(backend.pid);
      }
      reporter.finishLogin(backend.parameters);
    };
    backend.send(reply, sync);
  }

  #startOver(): void {
    const refusal = this.#cancelled && this.#stateInDoubt ? cancelled() : undefined;
    // The backend stays for the second try, or a new lease would run the same prepared statement again.
    this.#unused = !refusal;
    this.session.startOver(refusal);
  }

  /** Whether the client can go on elsewhere: it had nothing on the backend, or what it sent can be sent again. */
  #survives(loss: Loss): boolean {
    const { session } = this;
    const { state } = session;
    const isLogin = !session.reporter.loggedIn;
    if (!isLogin && !this.#stateInDoubt && !state.active && state.pins.size === 0 && !session.pool.direct) return true;
    if (!this.output.empty || (session.client.input.marked === 0 && !isLogin)) return false;
    const answered = this.backend.heardAt > this.since;
    return mayReplay(loss, { number: ++session.losses, startedAt: this.since, answered, isLogin }, state);
  }
}
