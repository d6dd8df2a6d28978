import { randomUUID } from 'node:crypto';
import pTimeout from 'p-timeout';
import type { QuerySource } from '../../shared/catalog/tables/queries.js';
import type { Runtime } from '../../shared/runtime.js';
import type { Route, RouteServer } from '../routing/route.js';
import { type Batch, type Counters, type LogEntry, writeBatch } from './batch.js';

const WRITE_AFTER_MS = 250;
const CLOSE_WITHIN_MS = 3_000;
const MAX_BATCH_ENTRIES = 5_000;
/** Entries that wait for the catalog: in all, and for one tenant, so that its errors cannot crowd out another's. */
const MAX_WAITING = 50_000;
const MAX_WAITING_PER_TENANT = 20_000;
/** How many fast, successful statements are logged: a burst, and after it a steady rate. */
const TENANT_ALLOWANCE = { burst: 2_000, perSecond: 20 };
const PROCESS_ALLOWANCE = { burst: 10_000, perSecond: 200 };

/** What the logs need to know of an engine's statements. Each is given as its bytes, read as latin1. */
export interface Language {
  /** The statement without its values, and cut to the length that is stored. */
  redact(text: string): string;
  /** Whether the admin plane sends it around a caller's statement, so that it is not counted. */
  isOwnStatement(text: string): boolean;
}

interface TenantState {
  allowance: number;
  waiting: number;
  proxy?: Counters;
  api?: Counters;
}

/** Counts every statement of every tenant, logs as many as it can afford, and writes both to the catalog in batches. */
export class Statistics {
  readonly #writerId = randomUUID();
  readonly #tenants = new Map<string, TenantState>();
  readonly #slowMs: number;
  #entries: LogEntry[] = [];
  #allowance = PROCESS_ALLOWANCE.burst;
  #refilledAt = performance.now();
  #batches = 0;
  /** Kept until the catalog has confirmed it. */
  #unconfirmed: Batch | undefined;
  #failing = false;
  #timer: NodeJS.Timeout | undefined;
  #writing: Promise<void> = Promise.resolve();
  #closed = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly languageOf: (server: RouteServer) => Language,
  ) {
    this.#slowMs = runtime.config.slowQueryMs;
  }

  /** On the hot path. `sql` holds the statement's bytes as latin1, and `error` is the code of its failure. */
  record(route: Route, source: QuerySource, sql: string, durationMs: number, error?: string): void {
    if (source === 'api' && !error && this.languageOf(route.database.server).isOwnStatement(sql)) return;
    const tenant = this.#tenants.get(route.ownerId) ?? this.#addTenant(route.ownerId);
    tenant[source] ??= newCounters(route.ownerId, source);
    const counters = tenant[source];
    const slow = durationMs >= this.#slowMs;
    counters.total++;
    counters.duration_ms += durationMs;
    if (error) counters.failed++;
    if (slow) counters.slow++;

    const hasRoom = this.#entries.length < MAX_WAITING && tenant.waiting < MAX_WAITING_PER_TENANT;
    if (error || slow) {
      if (!hasRoom) return void counters.dropped++;
    } else if (hasRoom && !this.#failing && tenant.allowance >= 1 && this.#allowance >= 1) {
      tenant.allowance--;
      this.#allowance--;
    } else return void counters.sampled_out++;

    tenant.waiting++;
    this.#entries.push({
      tenant_id: route.ownerId,
      at: Date.now(),
      database: route.name,
      source,
      query: this.languageOf(route.database.server).redact(sql),
      duration_ms: Math.round(durationMs * 1000) / 1000,
      slow,
      sqlstate: error ?? null,
    });
  }

  /** Writes what is left, unless the catalog keeps it waiting. */
  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    const written = this.#writing.then(() => this.#write());
    await pTimeout(written, { milliseconds: CLOSE_WITHIN_MS, message: false });
  }

  #addTenant(id: string): TenantState {
    const tenant = { allowance: TENANT_ALLOWANCE.burst, waiting: 0 };
    this.#tenants.set(id, tenant);
    if (!this.#timer) this.#writeLater();
    return tenant;
  }

  /** Goes on for as long as any tenant is remembered. */
  #writeLater(): void {
    if (this.#closed) return;
    this.#timer = setTimeout(async () => {
      this.#writing = this.#write();
      await this.#writing;
      this.#refill();
      this.#timer = undefined;
      if (this.#tenants.size > 0 || this.#unconfirmed) this.#writeLater();
    }, WRITE_AFTER_MS).unref();
  }

  async #write(): Promise<void> {
    try {
      if (this.#unconfirmed) await this.#send(this.#unconfirmed);
      do await this.#send(this.#takeBatch());
      while (this.#entries.length >= (this.#closed ? 1 : MAX_BATCH_ENTRIES));
      this.#failing = false;
    } catch (error) {
      if (!this.#failing) this.runtime.log.warn({ err: error }, "cannot write tenants' logs; keeping them for later");
      this.#failing = true;
    }
  }

  async #send(batch: Batch): Promise<void> {
    if (batch.counters.length === 0 && batch.entries.length === 0) return;
    this.#unconfirmed = batch;
    await writeBatch(this.runtime.catalog, batch);
    this.#unconfirmed = undefined;
  }

  #takeBatch(): Batch {
    const entries = this.#entries.splice(0, MAX_BATCH_ENTRIES);
    for (const entry of entries) (this.#tenants.get(entry.tenant_id) as TenantState).waiting--;
    const counters: Counters[] = [];
    for (const tenant of this.#tenants.values()) {
      if (tenant.proxy) counters.push(tenant.proxy);
      if (tenant.api) counters.push(tenant.api);
      tenant.proxy = tenant.api = undefined;
    }
    return { writerId: this.#writerId, number: ++this.#batches, counters, entries };
  }

  /** Also forgets the tenants that are as they would be if new. */
  #refill(): void {
    const seconds = (performance.now() - this.#refilledAt) / 1000;
    this.#refilledAt = performance.now();
    this.#allowance = Math.min(this.#allowance + seconds * PROCESS_ALLOWANCE.perSecond, PROCESS_ALLOWANCE.burst);
    for (const [id, tenant] of this.#tenants) {
      tenant.allowance = Math.min(tenant.allowance + seconds * TENANT_ALLOWANCE.perSecond, TENANT_ALLOWANCE.burst);
      const idle = tenant.waiting === 0 && !tenant.proxy && !tenant.api;
      if (idle && tenant.allowance === TENANT_ALLOWANCE.burst) this.#tenants.delete(id);
    }
  }
}

function newCounters(tenant_id: string, source: QuerySource): Counters {
  return { tenant_id, source, total: 0, failed: 0, slow: 0, duration_ms: 0, sampled_out: 0, dropped: 0 };
}
