import { backendRole } from '../../../../shared/access.js';
import { SQLSTATE, sqlstateOf, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import { Refusal } from '../../../../shared/errors.js';
import type { ClientReport, Eviction } from '../../../clients/questions.js';
import type { ClientSession, Login } from '../../../clients/session.js';
import type { Route } from '../../../routing/route.js';
import { type ClientEvents, ClientSocket } from '../../../sockets/client-socket.js';
import { SessionMetrics } from '../../../statistics/session-metrics.js';
import type { Backend } from '../backend/backend.js';
import { Incoming } from '../client/incoming.js';
import { Identity } from '../identity/identity.js';
import type { PostgresClient, Slot } from '../pool/client.js';
import type { PostgresPool } from '../pool/pool.js';
import type { Ride } from '../pool/read-batch.js';
import { tryStartup } from '../pool/trial-login.js';
import { SessionState } from '../state/session-state.js';
import type { Settings } from '../state/settings.js';
import { CAUSES, type Cause } from '../watch/overuse.js';
import { errorResponse, parseComplete } from '../wire/backend-messages.js';
import { FRONTEND } from '../wire/frontend-messages.js';
import { Guard } from './guard.js';
import { cancelled, moved } from './interruptions.js';
import type { KeyedRead } from './keyed-read.js';
import { parsesAlone } from './known-statements.js';
import { Lease, type Lessee } from './lease.js';
import { Detached, READY } from './local-replies.js';
import { wouldNotice } from './marks.js';
import { Announcer } from './parameter-reporter.js';
import { reportOf } from './report.js';
import { Requests } from './requests.js';
import type { Services } from './services.js';

/** What a client sent just before it vanished may finish within this time, as it would on PostgreSQL. */
const ORPHAN_GRACE_MS = 250;
/** Requests over HTTP come too often for a check of the server each. */
const API_CHECK_AGE_MS = 1_000;

/** One client after login. It reads the client's messages, and takes a `Lease` of a backend when they need one. */
export class Session implements ClientSession, PostgresClient, ClientEvents, Lessee {
  readonly pool: PostgresPool;
  readonly client: ClientSocket<Incoming>;
  readonly state: SessionState;
  readonly guard: Guard;
  readonly identity: Identity;
  readonly requests: Requests;
  readonly announcer: Announcer;
  readonly metrics: SessionMetrics;
  readonly arrivedAt: number;
  ride: Ride | undefined = undefined;
  lease: Lease | undefined = undefined;
  lastSlot: Slot | undefined = undefined;
  dismissal: Refusal | undefined = undefined;
  losses = 0;
  gone = false;
  readonly #detached: Detached;
  #waiting = false;
  /** Reviews, cancel requests and scans under way. */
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
    this.requests = new Requests(this.pool, this.state, this.guard, this.identity, wire);
    this.announcer = new Announcer(this.client.output, login.cancelKey);
    this.metrics = new SessionMetrics(services, login.source);
    this.#detached = new Detached(this.client.output);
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
      !this.requests.hasReadWorkspace
    );
  }

  get heldBytes(): number {
    const unread = this.identity.listener?.unreadBytes ?? 0;
    return this.gone
      ? 0
      : unread + this.client.input.buffered + this.requests.statements.bytes + this.settingsKey.length;
  }

  get onlyPrepares(): boolean {
    return this.announcer.greeted && parsesAlone(this.client.input);
  }

  minds({ residue }: Backend): boolean {
    if (residue.marks.size === 0 || !this.announcer.greeted) return false;
    const since = this.login.source === 'proxy' ? this.arrivedAt : 0;
    return wouldNotice(residue.marks, this.state, since, this.client.input.definition?.sql);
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
    if (checking) void this.pauseInputUntil(checking.then(() => this.#greetIfPossible()));
    else this.#greetIfPossible();
    this.#awaitListeners();
    this.advance();
    return this;
  }

  report(): ClientReport {
    return reportOf(this, this.#waiting);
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
    if (this.#waiting && this.announcer.greeted) {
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
    this.dismissal ??= error;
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
    if (this.login.source === 'api' || !this.announcer.greeted) {
      this.finish();
      return;
    }
    this.onDrain();
    if (!this.gone) setTimeout(() => this.#terminated || this.finish(), ORPHAN_GRACE_MS).unref();
  }

  onGranted(slot: Slot): void {
    this.#sit(slot);
    this.advance();
  }

  onRefused(error: Refusal): void {
    this.#waiting = false;
    this.ride = undefined;
    if (!this.announcer.greeted) {
      this.end(error);
      return;
    }
    this.metrics.refusal(sqlstateOf(error));
    this.metrics.statement(this.pool.route, this.client.input.definition?.sql.text ?? '', 0, sqlstateOf(error));
    this.identity.reset();
    this.#detached.refusal = error;
    this.advance();
  }

  onRouteChange(previous: Route): void {
    // A driver that has learnt the ids of custom types would misread the same types under their new ids.
    if (previous.database.id !== this.pool.route.database.id) {
      const hadTypes = this.services.schemas.of(previous).lastSurvey?.hasCustomTypes ?? true;
      const knowsTypes = (hadTypes && this.state.readTypeCatalog) || this.requests.statements.usesCustomTypes;
      if (knowsTypes) this.dismissal ??= moved();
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
      if (this.dismissal && !this.lease && !this.#waiting) this.end(this.dismissal);
      this.client.flush();
      if (this.identity.listener) this.identity.deliver();
      this.client.throttle(stalled);
      if (this.#hasLeft(stalled)) this.finish();
    } catch (error) {
      this.fail(error);
    }
    this.#advancing = false;
  }

  async pauseInputUntil(work: Promise<void>): Promise<void> {
    this.#pauses++;
    await work.catch((error: unknown) => this.fail(error));
    this.#pauses--;
    this.advance();
  }

  startOver(refusal: Refusal | undefined): void {
    this.client.input.rewind();
    this.requests.reset();
    this.guard.unreported = this.#terminated = false;
    this.#detached.refusal = refusal;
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
    this.ride = undefined;
    this.metrics.pins(new Set(), this.pool);
    this.lease?.tallyUnfinished();
    if (this.state.ranDdl) this.services.schemas.changed(this.pool.route);
    this.pool.leave(this);
    this.identity.listener?.close();
    const backend = this.lease?.backend;
    this.lease = undefined;
    if (backend && this.client.input.midMessage) backend.spoiled = true;
    backend?.close();
    this.client.close();
  }

  #greetIfPossible(): void {
    const { pool, state } = this;
    if (pool.direct || this.gone) return;
    const known = pool.greetings.exact(state.startup);
    if (known) this.announcer.greet(known);
    else if (pool.exhausted && pool.greetings.approximate(state.startup))
      void this.pauseInputUntil(this.#greetWhileBusy());
  }

  /** A login does not wait for a backend: it may be this client's own thread that keeps them all. */
  async #greetWhileBusy(): Promise<void> {
    const { startup } = this.state;
    const verdict = (await tryStartup(this.pool, this, startup)) ?? this.pool.greetings.approximate(startup);
    if (verdict instanceof Refusal) this.end(verdict);
    else if (verdict) this.announcer.greet(verdict);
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
    if (!this.announcer.greeted) {
      if (!this.lease && !this.#waiting && this.#pauses === 0) this.#acquire();
      return false;
    }
    while (this.#mayProceed()) {
      const input = this.requests.flow.expansion ?? this.client.input;
      const ready = input.next() && input.ready();
      if (ready === false) {
        this.#detached.refusal = undefined;
        return true;
      }
      if (ready !== true) void this.pauseInputUntil(ready);
      else if (input.type === FRONTEND.terminate) {
        this.#terminated = true;
        if (this.lease) this.requests.flow.holdUntilAnswered(this.lease.backend);
      } else if (this.lease) this.lease.send(input);
      else if (this.#detached.answer(input.type)) input.consume();
      else if (this.dismissal) break;
      else if (this.requests.adopt(input)) {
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
    const mayRide =
      this.services.runtime.config.autoPrepare && this.announcer.greeted && this.lastSlot?.backend.tracesOf !== this;
    const read = mayRide && !this.identity.listener ? this.requests.readOf(this.client.input) : undefined;
    this.ride = read && this.#rideFor(read);
    const slot = this.pool.acquire(this);
    if (slot) this.#sit(slot);
    else if (this.client.input.definition?.sql.personal) this.identity.whileWaiting();
  }

  #rideFor(read: KeyedRead): Ride {
    const ride: Ride = {
      candidate: read.candidate,
      settings: this.state.settings,
      messages: read.messages,
      arrive: (backend, bytes, start, end, ms) => {
        if (this.ride !== ride) return;
        const { output, input } = this.client;
        this.ride = undefined;
        this.#waiting = false;
        read.complete(input, this.requests.statements, output, bytes, start, end);
        this.guard.trust(backend.parameters);
        this.announcer.update(backend.parameters);
        output.add(READY);
        this.metrics.lastAt = backend.heardAt;
        this.metrics.statement(this.pool.route, read.sql.text, ms);
        this.advance();
      },
    };
    return ride;
  }

  #sit(slot: Slot): void {
    this.#waiting = false;
    this.lease = new Lease(slot, this);
  }
}
