import type { Runtime } from '../shared/runtime.js';
import { Shares } from './capacity/shares.js';
import { CancelKeys } from './clients/cancel-keys.js';
import { Clients } from './clients/clients.js';
import type { NodeLink } from './clients/node-link.js';
import type { Member } from './coordinator.js';
import type { Core, Protocol, WireEngine } from './engine.js';
import { ENGINES, engineOf } from './engines/index.js';
import { Gate } from './login/gate.js';
import { Pools } from './pool/pools.js';
import { Directory } from './routing/directory.js';
import { Statistics } from './statistics/statistics.js';

/** What every process of the proxy has, be it the main one or a worker: its view of the catalog, clients and pools. */
export class ProxyProcess {
  readonly directory: Directory;
  readonly clients: Clients;
  readonly #shares: Shares;
  readonly #core: Core;
  readonly #protocols: Map<WireEngine, Protocol>;

  constructor(
    private readonly runtime: Runtime,
    { alone, join }: { alone: boolean; join(member: Member): NodeLink },
  ) {
    const node = join({
      allot: (allotment) => this.#shares.allot(allotment),
      cancel: (key) => this.clients.cancel(key),
      answer: (question) => this.clients.answer(question),
    });
    const cancelKeys = new CancelKeys(runtime.vault);
    this.directory = new Directory(runtime);
    this.clients = new Clients(this.directory, node, cancelKeys, runtime.config);
    this.#shares = new Shares((claims) => node.claim(claims), alone);
    this.#core = {
      runtime,
      gate: new Gate(runtime, this.directory, this.clients),
      pools: new Pools(runtime, this.#shares),
      statistics: new Statistics(runtime, engineOf),
      ask: (question) => node.ask(question),
      cancel: async (key) => (cancelKeys.isGenuine(key) ? node.cancel(key.toString('hex')) : undefined),
    };
    this.#protocols = new Map(ENGINES.map((engine) => [engine, engine.start(this.#core)]));
  }

  protocolOf(server: { engine: string }): Protocol {
    return this.#protocols.get(engineOf(server)) as Protocol;
  }

  /** Lets open transactions end, for a bounded time, then closes everything. */
  async stop(): Promise<void> {
    await this.clients.drain(this.runtime.config.drainTimeoutMs);
    const { gate, pools, statistics } = this.#core;
    await Promise.all([gate.close(), pools.close(), statistics.close()]);
    this.#shares.close();
    await this.directory.close();
  }
}
