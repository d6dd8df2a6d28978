import type { Runtime } from '../shared/runtime.js';
import type { Allotment } from './capacity/division.js';
import { Shares } from './capacity/shares.js';
import { CancelKeys } from './clients/cancel-keys.js';
import { Clients } from './clients/clients.js';
import type { ClientReport, Question } from './clients/questions.js';
import type { Member, NodeLink } from './coordinator.js';
import { createRelay, type Relay } from './engines/postgres/index.js';
import { Directory } from './routing/directory.js';

/** What every process of the proxy has, be it the main one or a worker: its view of the catalog, clients and pools. */
export class ProxyProcess implements Member {
  readonly node: NodeLink;
  readonly directory: Directory;
  readonly cancelKeys: CancelKeys;
  readonly clients: Clients;
  readonly #shares: Shares;
  readonly #relay: Relay;

  constructor(
    private readonly runtime: Runtime,
    node: { alone: boolean; join(member: Member): NodeLink },
  ) {
    this.node = node.join(this);
    this.directory = new Directory(runtime);
    this.cancelKeys = new CancelKeys(runtime.vault);
    this.#shares = new Shares((claims) => this.node.claim(claims), node.alone);
    this.#relay = createRelay(runtime, this.#shares, (question) => this.node.ask(question));
    this.clients = new Clients(this.directory, this.#relay, this.node, this.cancelKeys, runtime.config);
  }

  allot(allotment: Allotment): void {
    this.#shares.allot(allotment);
  }

  cancel(key: string): Promise<boolean> {
    return this.clients.cancel(key);
  }

  answer(question: Question): Promise<ClientReport[]> {
    return this.clients.answer(question);
  }

  /** Lets open transactions end, for a bounded time, then closes everything. */
  async stop(): Promise<void> {
    await this.clients.drain(this.runtime.config.drainTimeoutMs);
    await this.#relay.close();
    this.#shares.close();
    await this.directory.close();
  }
}
