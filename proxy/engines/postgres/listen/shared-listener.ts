import { setTimeout as delay } from 'node:timers/promises';
import pTimeout from 'p-timeout';
import type { BackendRole } from '../../../../shared/access.js';
import { loginRole } from '../../../../shared/engines/postgres/roles.js';
import { WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { SUSPECT_SILENCE_MS } from '../../../pool/budget.js';
import type { LiveRoute, Route } from '../../../routing/route.js';
import { type Loss, lostBackend, type PostgresUser } from '../backend/backend.js';
import { Reply } from '../backend/replies.js';
import type { PostgresClient, Slot } from '../pool/client.js';
import type { PostgresPool } from '../pool/pool.js';
import { message } from '../wire/encode.js';
import { query } from '../wire/frontend-messages.js';
import { channelOf, LISTEN_FOR_SENDERS, Senders } from './senders.js';

const APPLICATION_NAME = 'tenantry listener';
const ROLES: BackendRole[] = ['read', 'write', 'admin', 'command'];
const DRAIN_POLL_MS = 3;
const REOPEN_WITHIN_MS = 1_000;
/** A server that is cut off says nothing, so a backend that only listens has to ask. */
const PING_EVERY_MS = 5_000;

export interface Subscriber {
  /** `bytes` is a whole NotificationResponse, which others get too. */
  hear(channel: string, bytes: Buffer): void;
  /** Called after some calls of `hear`. */
  deliver(): unknown;
  /** Notifications may have been missed. */
  onLost(error: Refusal): void;
}

/** The shared listeners of one process: one for each database, and for each encoding in use there. */
export class SharedListeners {
  readonly #byRoute = new Map<string, Map<string, SharedListener>>();

  constructor(private readonly poolFor: (route: LiveRoute) => PostgresPool) {}

  join(route: LiveRoute, encoding: string, subscriber: Subscriber): SharedListener | Refusal {
    const { id } = route.current;
    const ofRoute = this.#byRoute.get(id) ?? new Map<string, SharedListener>();
    let shared = ofRoute.get(encoding);
    if (!shared) {
      const pool = this.poolFor(route);
      const refusal = pool.pinShare.refuse(route.current, 'listen');
      if (refusal) return refusal;
      shared = new SharedListener(pool, route, encoding, () => {
        ofRoute.delete(encoding);
        if (ofRoute.size === 0) this.#byRoute.delete(id);
      });
      this.#byRoute.set(id, ofRoute.set(encoding, shared));
    }
    shared.subscribers.add(subscriber);
    return shared;
  }

  /** After a hold, what clients send must wait for this, or their notifications could find nobody listening. */
  reopening(route: Route): Promise<void> | undefined {
    if (route.held) return undefined;
    const down = [...(this.#byRoute.get(route.id)?.values() ?? [])].filter((shared) => !shared.listensOn(route));
    if (down.length === 0) return undefined;
    const up = Promise.all(down.map((shared) => shared.nextOpening())).then(() => {});
    return pTimeout(up, { milliseconds: REOPEN_WITHIN_MS, message: false });
  }
}

/** The one backend that listens for all pooled clients of a database. It always reads, and follows a move. */
export class SharedListener implements PostgresClient, PostgresUser {
  readonly subscribers = new Set<Subscriber>();
  readonly pinned = true;
  readonly isProxy = true;
  readonly settingsKey = '';
  lastSlot: Slot | undefined = undefined;
  readonly #channels = new Map<string, Set<Subscriber>>();
  readonly #hearing = new Set<Subscriber>();
  readonly #awaitingOpening: ((refusal: Refusal | undefined) => void)[] = [];
  #senders = new Senders();
  #slot: Slot | undefined;
  #listening = false;
  #draining = false;
  #closed = false;

  constructor(
    private readonly pool: PostgresPool,
    route: LiveRoute,
    private readonly encoding: string,
    private readonly onClosed: () => void,
  ) {
    pool.join(this, route);
    queueMicrotask(() => this.#open());
  }

  listensOn(route: Route): boolean {
    return this.#listening && this.#slot?.databaseId === route.database.id;
  }

  nextOpening(): Promise<Refusal | undefined> {
    return new Promise((resolve) => this.#awaitingOpening.push(resolve));
  }

  /** Resolves once the server listens on these channels, or to the reason why it does not. */
  async listen(subscriber: Subscriber, channels: string[]): Promise<Refusal | undefined> {
    if (this.#closed) return lostBackend({});
    const refusal = this.#listening ? undefined : await this.nextOpening();
    if (refusal || !this.subscribers.has(subscriber)) return refusal;
    for (const name of channels) this.#channels.set(name, (this.#channels.get(name) ?? new Set()).add(subscriber));
    const outcome = await this.#run(statements('LISTEN', channels));
    return outcome === 'lost' ? this.listen(subscriber, channels) : outcome;
  }

  unlisten(subscriber: Subscriber, channels: string[]): void {
    const unused = channels.filter((name) => {
      const subscribers = this.#channels.get(name);
      return subscribers?.delete(subscriber) && subscribers.size === 0 && this.#channels.delete(name);
    });
    if (unused.length > 0) void this.#run(statements('UNLISTEN', unused));
  }

  leave(subscriber: Subscriber, channels: string[]): void {
    this.subscribers.delete(subscriber);
    if (this.subscribers.size === 0) this.#close(lostBackend({}));
    else this.unlisten(subscriber, channels);
  }

  /** Resolves once all that was committed before the call has been heard. */
  caughtUp(): Promise<unknown> {
    return this.#run('');
  }

  onGranted(slot: Slot): void {
    // Others may have taken the last places while this backend opened. One that has moved here keeps its place.
    const refusal = this.#channels.size === 0 ? this.pool.pinShare.refuse(this.pool.route, 'listen') : undefined;
    this.#slot = slot;
    if (refusal) {
      this.#close(refusal);
      return;
    }
    this.#senders = new Senders();
    slot.backend.user = this;
    const settings = `SET application_name = '${APPLICATION_NAME}'; SET client_encoding = '${this.encoding}';
      SET idle_session_timeout = 0; SET statement_timeout = 0`;
    const channels = statements('LISTEN', [...this.#channels.keys()]);
    // The channels are named in that encoding, and a message is decoded before it runs.
    void Promise.all([this.#run(settings), this.#run(`${LISTEN_FOR_SENDERS}; ${channels}`)]).then((outcomes) => {
      const failure = outcomes.find((outcome) => outcome !== undefined);
      if (failure === 'lost') return;
      if (failure) return this.#close(failure);
      this.#listening = true;
      for (const resolve of this.#awaitingOpening.splice(0)) resolve(undefined);
    });
  }

  onRefused(error: Refusal): void {
    if (this.pool.route.held) queueMicrotask(() => this.#open());
    else this.#close(error);
  }

  onRouteChange(): void {
    if (this.#slot && !this.#draining && !this.pool.serves(this.#slot)) void this.#drain(this.#slot);
  }

  hear(notification: Buffer): false {
    if (!this.#senders.attribute(notification)) return false;
    const channel = channelOf(notification);
    const bytes = message('A', notification);
    for (const subscriber of this.#channels.get(channel) ?? []) {
      this.#hearing.add(subscriber);
      subscriber.hear(channel, bytes);
    }
    return false;
  }

  onProgress(): void {
    for (const subscriber of this.#hearing) if (this.subscribers.has(subscriber)) subscriber.deliver();
    this.#hearing.clear();
  }

  onLost(loss: Loss): void {
    this.onProgress();
    // The control plane ends what remains on a database that it has fenced, where nothing more can be sent.
    if (this.pool.route.held || this.#draining) this.#reopen();
    else this.#close(lostBackend(loss));
  }

  onTick(now: number): void {
    const { backend, budget } = this.#slot as Slot;
    const silentFor = now - Math.max(backend.heardAt, backend.busySince);
    if (backend.replies.head && silentFor > SUSPECT_SILENCE_MS) void budget.checkHealth(backend, now);
    else if (silentFor > PING_EVERY_MS) void this.caughtUp();
  }

  #open(): void {
    const slot = this.#closed ? undefined : this.pool.acquire(this);
    if (slot) this.onGranted(slot);
  }

  #reopen(): void {
    this.#dropBackend();
    this.#open();
  }

  /** Transactions that a hold lets finish may still notify, so this backend is the last to leave. */
  async #drain(slot: Slot): Promise<void> {
    const users = ROLES.map((role) => `'${loginRole(this.pool.route.database.name, role)}'`);
    const others = `SELECT 1 FROM pg_catalog.pg_stat_activity
      WHERE usename IN (${users}) AND application_name <> '${APPLICATION_NAME}' LIMIT 1`;
    const due = (): boolean => this.#slot === slot && !this.pool.serves(slot);
    const sameDatabase = (): boolean => slot.databaseId === this.pool.route.database.id;
    this.#draining = true;
    while (due() && (await slot.backend.ask(others))?.length && sameDatabase()) await delay(DRAIN_POLL_MS);
    // The last of them may have notified after that answer was made.
    if (due()) await this.caughtUp();
    this.#draining = false;
    if (due()) this.#reopen();
    else this.onRouteChange();
  }

  /** A reply follows all notifications that the server had when it got the message. */
  #run(sql: string): Promise<Refusal | 'lost' | undefined> {
    const backend = this.#slot?.backend;
    if (!backend) return Promise.resolve('lost');
    return new Promise((resolve) => {
      const reply = new Reply('query', 'proxy');
      reply.onEnd = (outcome) => {
        const { error } = reply;
        resolve(outcome === 'skipped' ? 'lost' : error && new WireError(error.sqlstate, error.message));
      };
      backend.send(reply, query(sql));
      backend.flush();
    });
  }

  #dropBackend(): void {
    const backend = this.#slot?.backend;
    this.#slot = undefined;
    this.#listening = false;
    backend?.close();
  }

  /** Clients that wait to listen are refused. Those that did listen are ended, so that they know of the gap. */
  #close(error: Refusal): void {
    if (this.#closed) return;
    this.#closed = true;
    this.onClosed();
    this.#dropBackend();
    this.pool.leave(this);
    const listening = new Set([...this.#channels.values()].flatMap((subscribers) => [...subscribers]));
    for (const subscriber of listening) if (this.subscribers.has(subscriber)) subscriber.onLost(error);
    for (const resolve of this.#awaitingOpening.splice(0)) resolve(error);
  }
}

function statements(command: 'LISTEN' | 'UNLISTEN', channels: string[]): string {
  return channels.map((name) => `${command} "${name.replaceAll('"', '""')}"`).join(';');
}
