import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import pTimeout from 'p-timeout';
import { decode, type Protocol, RedisError, type Value } from '../../../shared/engines/redis/resp.js';
import type { Login } from '../../../shared/engines/redis/roles.js';
import type { Runtime } from '../../../shared/runtime.js';
import { sum } from '../../capacity/divide.js';
import type { Core } from '../../engine.js';
import type { LiveRoute, PhysicalDatabase, Route } from '../../routing/route.js';
import { Backend, BackendLost } from './backend.js';
import { ExpiryRules } from './expiry.js';
import { KeyLimit } from './key-limit.js';
import { Overrun } from './overrun.js';
import { VolatileState } from './volatile.js';

const TICK_MS = 100;
/** After its last client, so that one which connects for each request finds the backends open. */
const LINGER_MS = 2_000;
const RETRY_AFTER_MS = 20;
const VACATE_WITHIN_MS = 5_000;
const KEPT_BYTES = 32 << 20;
export const EVENTS = 'notify-keyspace-events';
/** The first two may leave a key without an expiry; the others show that it needs none from us. */
const WATCHED_EVENTS = ['new', 'set', 'expire', 'persist', 'del'].map((event) => `__keyevent@0__:${event}`);
const WATCHED_CLASSES = 'En$g';
/** A plain command's key gets its expiry sooner. Giving it one again could undo a PERSIST that is on its way. */
const SETTLE_MS = 400;

/** A client of a `Database`. */
export interface Member {
  /** For a backend, or for the end of a hold. */
  readonly waits: boolean;
  /** Something that it may be waiting for has happened. */
  advance(): void;
  /** Has its blocked command, if any, give way. Called until its backend is idle. */
  release(): void;
  /** Opens its own backend, if it listens or was blocked. Never rejects. */
  restore(): Promise<void>;
  onTick(now: number): void;
}

/** The Redis databases that have clients in this process. */
export class Databases {
  readonly #all = new Map<string, Database>();
  /** Of those that have had clients. */
  readonly #kept = new LRUCache<string, VolatileState>({
    maxSize: KEPT_BYTES,
    sizeCalculation: ({ scripts }) => scripts.calculatedSize + 4_096,
  });
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly core: Core) {
    const total = (count: (database: Database) => number) => (): number => sum([...this.#all.values()], count);
    const waiting = ({ members }: Database): number => sum([...members], ({ waits }) => Number(waits));
    core.pools.metrics.unpooled.push({
      pooled: total(({ members }) => members.size),
      capacity: total((database) => (database.route.held ? 0 : waiting(database))),
      hold: total((database) => (database.route.held ? waiting(database) : 0)),
      idle: total(({ backends }) => sum([...backends], ({ idle }) => Number(idle))),
      in_use: total(({ backends }) => sum([...backends], ({ idle }) => Number(!idle))),
    });
    // One without clients does not follow its route, so any change may be a hold that waits for its backends.
    core.runtime.changes.on('change', (topic, id) => {
      if (topic === 'route' || topic === 'vacate') this.#closeUnused(id);
    });
    core.runtime.changes.on('resync', () => {
      for (const id of this.#all.keys()) this.#closeUnused(id);
    });
  }

  join(member: Member, live: LiveRoute): Database {
    const { id } = live.current;
    const database = this.#all.get(id) ?? new Database(live, this.core.runtime, this.#kept.get(id));
    this.#all.set(id, database);
    this.#kept.delete(id);
    this.#timer ??= setInterval(() => this.#tick(), TICK_MS).unref();
    database.join(member, live);
    return database;
  }

  #closeUnused(id: string): void {
    const database = this.#all.get(id);
    if (!database || database.members.size > 0) return;
    this.#all.delete(id);
    this.#kept.set(id, database.volatile);
    database.close();
  }

  #tick(): void {
    const now = performance.now();
    for (const [id, database] of this.#all) {
      database.tick(now);
      if (now - database.leftAt > LINGER_MS) this.#closeUnused(id);
    }
  }
}

/**
 * What the clients of one route share: backends for their plain commands, and a control connection for the proxy's own
 * work. It applies the route's settings to the server, and takes its clients through holds, moves and restarts.
 */
export class Database {
  readonly members = new Set<Member>();
  readonly backends = new Set<Backend>();
  readonly keyLimit = new KeyLimit(
    (words) => this.ask(words),
    () => this.route.settings.max_keys,
  );
  readonly overrun = new Overrun((words) => this.ask(words));
  route: Route;
  /** Whether clients may send. */
  serving = false;
  expiry: ExpiryRules | undefined;
  /** Whether a write needs more than passing on. */
  guardsWrites = false;
  leftAt = 0;
  readonly #shared = new Map<string, Backend | 'opening'>();
  /** Keys that may lack their expiry. */
  readonly #written = new Map<string, number>();
  #unfollow: (() => void) | undefined;
  /** Where the backends are. */
  #place: PhysicalDatabase | undefined;
  #control: Backend | undefined;
  /** The settings that the server has been given. */
  #configured = '';
  #runsScripts = false;
  #reconciling = false;
  #closed = false;

  constructor(
    private live: LiveRoute,
    private readonly runtime: Runtime,
    readonly volatile = new VolatileState(),
  ) {
    this.route = live.current;
  }

  join(member: Member, live: LiveRoute): void {
    this.members.add(member);
    if (this.#unfollow && live === this.live) return;
    this.#unfollow?.();
    this.live = live;
    this.#unfollow = live.onChange(() => this.#follow());
    this.#follow();
  }

  leave(member: Member): void {
    this.members.delete(member);
    this.leftAt = performance.now();
    if (this.members.size > 0) return;
    this.#unfollow?.();
    this.#unfollow = undefined;
  }

  /** Undefined while it is being opened. Members are advanced once it is. */
  shared(login: Login, protocol: Protocol): Backend | undefined {
    const key = login + protocol;
    const known = this.#shared.get(key);
    if (known === 'opening') return undefined;
    if (known?.accepts) return known;
    this.#shared.set(key, 'opening');
    void this.connect(login, protocol).then((backend) => {
      if (backend) this.#shared.set(key, backend);
      else this.#shared.delete(key);
      this.#advanceAll();
    });
    return undefined;
  }

  /** Undefined, after a pause, if it is to be tried again. */
  async connect(login: Login, protocol: Protocol): Promise<Backend | undefined> {
    const place = this.#place;
    const backend = place && (await Backend.open(place, login, protocol).catch((error) => this.#afterFailure(error)));
    if (!backend || place !== this.#place || this.#mustVacate) return void backend?.close();
    this.backends.add(backend);
    backend.socket.on('close', () => this.backends.delete(backend));
    backend.socket.on('drain', () => this.#advanceAll());
    return backend;
  }

  /** On the control connection, which speaks RESP3. Rejects with the server's `RedisError`, or with `BackendLost`. */
  async call(words: string[]): Promise<Buffer> {
    if (!this.#control) throw new BackendLost();
    return this.#control.call(words);
  }

  async ask(words: string[]): Promise<Value> {
    const value = decode(await this.call(words));
    if (value instanceof RedisError) throw value;
    return value;
  }

  /** Sends what needs no answer. */
  tell(words: string[]): void {
    this.call(words).catch(() => {});
  }

  /** Before a script is sent. The keys that it writes are known only by their events. */
  expectScripts(): void {
    if (this.#runsScripts) return;
    this.#runsScripts = true;
    this.#follow();
  }

  async setEvents(classes: string): Promise<void> {
    // Another proxy process may be the one that watches.
    const [, watchers] = this.expiry ? ((await this.ask(['PUBSUB', 'NUMSUB', ...WATCHED_EVENTS])) as Value[]) : [];
    await this.ask(['CONFIG', 'SET', EVENTS, classes + (watchers || this.#watchesKeys ? WATCHED_CLASSES : '')]);
    this.volatile.events = classes;
  }

  tick(now: number): void {
    this.#expireWritten(now - SETTLE_MS);
    for (const member of this.members) member.onTick(now);
    if (this.members.size > 0 && this.#configured !== this.#configuration) void this.#reconcile();
  }

  close(): void {
    this.#closed = true;
    this.#follow();
  }

  get #watchesKeys(): boolean {
    return this.#runsScripts && this.expiry !== undefined;
  }

  get #configuration(): string {
    return `${this.route.settings.max_memory_mb} ${this.#watchesKeys}`;
  }

  get #mustVacate(): boolean {
    return this.#place !== undefined && (this.#closed || this.route.held || this.route.database.id !== this.#place.id);
  }

  #follow(): void {
    this.route = this.live.current;
    const { settings, overQuota } = this.route;
    this.expiry = ExpiryRules.of(settings);
    this.guardsWrites = overQuota || settings.max_keys > 0 || this.expiry !== undefined;
    this.keyLimit.forgetRoom();
    if (this.#mustVacate || !this.#control || this.#configured !== this.#configuration) this.serving = false;
    void this.#reconcile();
  }

  /** The one place that opens and closes. It goes on until the connections are as the route wants them. */
  async #reconcile(): Promise<void> {
    if (this.#reconciling) return;
    this.#reconciling = true;
    for (let failures = 0; ; ) {
      try {
        if (this.#mustVacate) await this.#vacate();
        else if (this.route.held || this.members.size === 0) break;
        else if (!this.#control) await this.#open();
        else if (await this.#resume(this.#control)) break;
      } catch (error) {
        if (failures++ === 0) this.#warn(error, 'cannot reach a database');
        await this.live.refresh();
        if (!this.#mustVacate) await sleep(Math.min(RETRY_AFTER_MS * failures, 500), undefined, { ref: false });
      }
    }
    this.#reconciling = false;
    if (this.serving) this.#advanceAll();
    else if (!this.route.held && this.members.size > 0) void this.#reconcile();
  }

  async #open(): Promise<void> {
    this.#place ??= this.route.database;
    const control = await Backend.open(this.#place, 'proxy', 3);
    control.listener = {
      expectsMessages: false,
      onMessage: (message) => this.#onEvent(decode(message) as string[]),
      onPause() {},
      onClosed: () => {
        this.#control = undefined;
        this.serving = false;
        void this.#reconcile();
      },
    };
    this.#control = control;
    this.#configured = '';
    for (const body of this.volatile.scripts.values()) if (body) this.tell(['SCRIPT', 'LOAD', body]);
  }

  /** Those who listen come back before anyone may write. False if something has changed meanwhile. */
  async #resume(control: Backend): Promise<boolean> {
    const configuration = this.#configuration;
    if (configuration !== this.#configured && (await this.#configure(control))) this.#configured = configuration;
    if (!this.serving) await Promise.all([...this.members].map((member) => member.restore()));
    this.serving = control === this.#control && !this.#mustVacate && configuration === this.#configuration;
    return this.serving;
  }

  /** False while a script keeps the server busy. Clients are let through meanwhile, since one may come to kill it. */
  async #configure(control: Backend): Promise<boolean> {
    const megabytes = this.route.settings.max_memory_mb;
    // Replies that wait in the server do not fall under maxmemory.
    const output = `${megabytes * 2 + 64}mb`;
    const work = [
      control.ask('CONFIG', 'SET', 'maxmemory', `${megabytes}mb`),
      control.ask('CONFIG', 'SET', 'client-output-buffer-limit', `normal ${output} 0 0 pubsub ${output} 0 0`),
      control.ask('CONFIG', 'SET', 'maxmemory-clients', `${megabytes * 4 + 256}mb`),
    ];
    if (this.#watchesKeys || this.volatile.events) work.push(this.#configureEvents(control));
    const failure = (await Promise.allSettled(work)).find((outcome) => outcome.status === 'rejected')?.reason;
    if (!failure) return true;
    if (!(failure instanceof RedisError) || failure.code === 'LOADING') throw failure;
    if (failure.code === 'BUSY') return false;
    this.#warn(failure, "a server refuses its database's settings");
    return true;
  }

  async #configureEvents(control: Backend): Promise<Value> {
    const [, present = ''] = (await control.ask('CONFIG', 'GET', EVENTS)) as string[];
    await control.ask(
      'CONFIG',
      'SET',
      EVENTS,
      present + this.volatile.events + (this.#watchesKeys ? WATCHED_CLASSES : ''),
    );
    return this.#watchesKeys ? Promise.all(WATCHED_EVENTS.map((channel) => control.ask('SUBSCRIBE', channel))) : null;
  }

  #onEvent([kind, channel = '', key = '']: string[]): boolean {
    if (kind !== 'message') return kind === 'subscribe';
    if (WATCHED_EVENTS.indexOf(channel) < 2) this.#written.set(key, this.#written.get(key) ?? performance.now());
    else this.#written.delete(key);
    return false;
  }

  #expireWritten(before = Infinity): void {
    if (this.#written.size === 0 || !this.#control) return;
    const due = [...this.#written].flatMap(([key, at]) => (at < before ? key : []));
    for (const words of this.expiry?.commandsFor(due) ?? []) this.tell(words);
    for (const key of due) this.#written.delete(key);
  }

  /** Lets what was sent be answered, and closes everything. It stops if the hold is lifted first. */
  async #vacate(): Promise<void> {
    const deadline = performance.now() + VACATE_WITHIN_MS;
    const settle = (backends: (Backend | undefined)[]): Promise<unknown> =>
      pTimeout(Promise.allSettled(backends.map((backend) => backend?.call(['PING']))), {
        milliseconds: Math.max(deadline - performance.now(), 1),
        message: false,
      });
    while ([...this.backends].some(({ idle }) => !idle) && performance.now() < deadline) {
      for (const member of this.members) member.release();
      await sleep(2);
      if (!this.#mustVacate) return;
    }
    if (this.#configured) void this.#rememberEvents().catch(() => {});
    // Messages and events of the last writes come before these replies.
    await settle([...this.backends, this.#control]);
    this.#expireWritten();
    await settle([this.#control]);
    this.#place = undefined;
    for (const backend of [...this.backends, this.#control]) backend?.close();
  }

  /** They may have been set through another proxy process, which has no client left to carry them for. */
  async #rememberEvents(): Promise<void> {
    const [, classes = ''] = (await this.ask(['CONFIG', 'GET', EVENTS])) as string[];
    this.volatile.events = classes;
  }

  /** The login may have been fenced by a hold that this node has not yet heard of. */
  async #afterFailure(error: unknown): Promise<undefined> {
    this.runtime.log.debug({ err: error, route: this.route.name }, 'cannot open a backend');
    await Promise.all([this.live.refresh(), sleep(RETRY_AFTER_MS * 3, undefined, { ref: false })]);
  }

  #advanceAll(): void {
    for (const member of this.members) member.advance();
  }

  #warn(error: unknown, message: string): void {
    this.runtime.log.warn({ err: error, route: this.route.name, server: this.route.database.server.id }, message);
  }
}
