import pTimeout from 'p-timeout';
import type { Server } from '../../shared/catalog/tables/core.js';
import type { Runtime } from '../../shared/runtime.js';
import { divide, sum } from './divide.js';
import type { Division } from './division.js';
import { type NodeRecord, NodeRecords, type Stake } from './node-records.js';

const BEAT_MS = 1_000;
/** A node that has lost its session gets this long to open another, as all must after the catalog restarts. */
const BEATS_UNTIL_DEAD = 3;
const BEATS_UNTIL_FROZEN = 10;
/** How long to wait for a frozen node's backends to end before its share is used regardless. */
const TAKEOVER_WAIT_MS = 1_000;

export type EndBackends = (server: Server, pids: number[], silentSeconds: number) => Promise<void>;

/**
 * Divides each server's budget among the nodes, through the catalog. It takes no lock, which a frozen node would keep.
 * To raise its share a node first writes down what it means to hold, then reads what the others hold, and takes only
 * what fits. Of two that race, at least one sees the other. With the catalog down, shares stay as they are.
 */
export class Ledger {
  readonly #records: NodeRecords;
  /** As of the last exchange; undefined before the first. */
  #others: NodeRecord[] | undefined;
  /** The shares that this node means to take, by server id. */
  #intended = new Map<string, number>();
  /** For how many of our own beats each other node has not written. */
  #silences = new Map<string, { beat: number; count: number }>();
  #announced: string | undefined;
  #running: Promise<void> | undefined;
  #due: 'exchange' | 'beat' | undefined;
  #beatAt = performance.now();
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly servers: ReadonlyMap<string, Division>,
    private readonly endBackends: EndBackends,
  ) {
    this.#records = new NodeRecords(runtime);
    this.#timer = setInterval(() => this.#beat(), BEAT_MS).unref();
    runtime.changes.on('change', (topic, id) => {
      if (topic === 'budget' && id !== this.#records.id) this.#request('exchange');
    });
    this.#request('exchange');
  }

  get otherNodes(): number {
    return this.#others?.length ?? 0;
  }

  /** Tells the other nodes at once if what this one holds or lacks has changed. */
  noteChange(): void {
    if (newsOf(this.#stakes()) !== this.#announced) this.#request('exchange');
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    this.#timer = undefined;
    await this.#running;
    await this.#records.close();
  }

  #beat(): void {
    const wasFrozen = performance.now() - this.#beatAt > BEATS_UNTIL_FROZEN * BEAT_MS;
    this.#beatAt = performance.now();
    // The others have taken our shares meanwhile.
    if (wasFrozen && this.otherNodes > 0) for (const division of this.servers.values()) division.share = 0;
    this.#request('beat');
  }

  #request(work: 'exchange' | 'beat'): void {
    if (!this.#timer) return;
    if (this.#due !== 'beat') this.#due = work;
    this.#running ??= this.#run();
  }

  async #run(): Promise<void> {
    do {
      const isBeat = this.#due === 'beat';
      this.#due = undefined;
      try {
        await this.#exchange(isBeat);
      } catch (error) {
        this.runtime.log.debug({ err: error }, 'cannot exchange budgets; keeping the present shares');
        this.#silences.clear();
        this.#helpSelf();
        this.#due = undefined;
      }
    } while (this.#due && this.#timer);
    this.#running = undefined;
  }

  async #exchange(isBeat: boolean): Promise<void> {
    const stakes = this.#stakes();
    const news = newsOf(stakes);
    await this.#records.write(stakes, news !== this.#announced);
    this.#announced = news;
    const others = await this.#records.readOthers();
    const isFirst = !this.#others;
    this.#others = others;
    this.#intended = new Map();
    for (const [serverId, stake] of Object.entries(stakes)) this.#settle(serverId, stake, others);
    if (isBeat) this.#countSilences(others);
    for (const other of others) {
      await this.#removeIfGone(other, isFirst && other.home_id === this.runtime.homeId);
    }
    this.noteChange();
  }

  #stakes(): Record<string, Stake> {
    const stakes = [...this.servers].map(([id, { share, held, demand, pids }]): [string, Stake] => [
      id,
      { share, held: Math.max(held, this.#intended.get(id) ?? 0), demand, pids },
    ]);
    return Object.fromEntries(stakes);
  }

  #settle(serverId: string, written: Stake, others: NodeRecord[]): void {
    const division = this.servers.get(serverId);
    if (!division) return;
    const rivals = others.flatMap(({ id, claims }) => (claims[serverId] ? [{ id, ...claims[serverId] }] : []));
    const own = { id: this.#records.id, ...written };
    // Every node puts the claimants in the same order, and so comes to the same answer.
    const claimants = [own, ...rivals].sort((a, b) => (a.id < b.id ? -1 : 1));
    const target = divide(division.limit, claimants, others[0]?.catalog_seconds ?? 0)[claimants.indexOf(own)] ?? 0;
    const intended = Math.max(0, Math.min(target, division.limit - sum(rivals, ({ held }) => held)));
    this.#intended.set(serverId, intended);
    division.share = Math.min(intended, written.held);
  }

  /**
   * With the catalog down, a node that has no share takes an equal part of a server on which none had a claim.
   * On any other it takes one backend, from the room that budgets leave, or its clients would wait in vain.
   */
  #helpSelf(): void {
    for (const [serverId, division] of this.servers) {
      if (division.share > 0 || division.demand === 0) continue;
      const unclaimed = this.#others?.every(({ claims }) => !claims[serverId]);
      division.share = Math.max(1, unclaimed ? Math.floor(division.limit / (this.otherNodes + 1)) : 0);
    }
  }

  #countSilences(others: NodeRecord[]): void {
    const silences = others.map(({ id, beat }) => {
      const before = this.#silences.get(id);
      return [id, { beat, count: before?.beat === beat ? before.count + 1 : 0 }] as const;
    });
    this.#silences = new Map(silences);
  }

  async #removeIfGone(other: NodeRecord, isFormerSelf: boolean): Promise<void> {
    const silence = this.#silences.get(other.id);
    const silentBeats = silence?.beat === other.beat ? silence.count : 0;
    const isDead = !other.connected && (isFormerSelf || silentBeats >= BEATS_UNTIL_DEAD);
    if (!isDead && silentBeats < BEATS_UNTIL_FROZEN) return;
    if (!isDead) await pTimeout(this.#endBackendsOf(other), { milliseconds: TAKEOVER_WAIT_MS, message: false });
    if (!(await this.#records.remove(other))) return;
    if (!isFormerSelf)
      this.runtime.log.warn({ node: other.home_id, frozen: !isDead }, 'took over the budget of a node');
    this.#request('exchange');
  }

  async #endBackendsOf({ claims }: NodeRecord): Promise<void> {
    const silentSeconds = ((BEATS_UNTIL_FROZEN - 2) * BEAT_MS) / 1000;
    const { catalog, log } = this.runtime;
    const endings = Object.entries(claims).map(async ([serverId, { pids }]) => {
      if (pids.length === 0) return;
      try {
        const server = await catalog.selectFrom('servers').selectAll().where('id', '=', serverId).executeTakeFirst();
        if (server?.address.port) await this.endBackends(server, pids, silentSeconds);
      } catch (error) {
        log.warn({ err: error, serverId }, "cannot end a frozen node's backends");
      }
    });
    await Promise.all(endings);
  }
}

/** What other nodes must hear without waiting for a beat. */
function newsOf(stakes: Record<string, Stake>): string {
  return Object.entries(stakes)
    .map(([id, { share, held, demand }]) => `${id} ${share} ${held} ${Math.max(share, demand)}`)
    .join();
}
