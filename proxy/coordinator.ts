import { setTimeout as sleep } from 'node:timers/promises';
import type { Runtime } from '../shared/runtime.js';
import { Arbiter } from './capacity/arbiter.js';
import { sum } from './capacity/divide.js';
import type { Allotment } from './capacity/division.js';
import type { EndBackends } from './capacity/ledger.js';
import type { NodeLink } from './clients/node-link.js';
import type { ClientReport, Question } from './clients/questions.js';
import { OtherNodes } from './other-nodes.js';
import { announce } from './routing/announce.js';

/** How long a cancel request waits to hear that it was carried out, here and then on other nodes. */
const CANCEL_WAIT_MS = 1_000;
const MAX_FORWARDED_CANCELS = 1_000;

/** What a node asks of its processes. */
export interface Member {
  allot(allotment: Allotment): void;
  /** False when the client is not in this process. */
  cancel(key: string): Promise<boolean>;
  answer(question: Question): Promise<ClientReport[]>;
}

/** Keeps what must add up across a node's processes, and speaks for them to other nodes. It lives in the main process. */
export class Coordinator {
  readonly #arbiter: Arbiter;
  readonly #otherNodes: OtherNodes;
  /** Each member's clients, counted by route id. */
  readonly #members = new Map<Member, Map<string, number>>();
  readonly #forwarded = new Map<string, { done: Promise<void>; finish(): void }>();

  constructor(
    private readonly runtime: Runtime,
    endBackends: EndBackends,
  ) {
    this.#arbiter = new Arbiter(runtime, endBackends);
    this.#otherNodes = new OtherNodes(runtime, (question) => this.askHere(question));
    runtime.changes.on('change', async (topic, key) => {
      if (topic === 'cancelled') this.#forwarded.get(key)?.finish();
      if (topic === 'cancel' && (await this.#cancelHere(key))) await announce(this.runtime, [`cancelled:${key}`]);
    });
  }

  /** `leave` is for when the process has ended. */
  join(member: Member): NodeLink & { leave(): void } {
    const account = this.#arbiter.open((allotment) => member.allot(allotment));
    const clients = new Map<string, number>();
    this.#members.set(member, clients);
    return {
      claim: account.claim,
      admit: async (routeId, limit) => {
        if (sum(this.#members.values(), (counts) => counts.get(routeId) ?? 0) >= limit) return false;
        clients.set(routeId, (clients.get(routeId) ?? 0) + 1);
        return true;
      },
      release: (routeId) => {
        const count = (clients.get(routeId) ?? 0) - 1;
        if (count > 0) clients.set(routeId, count);
        else clients.delete(routeId);
      },
      cancel: async (key) => {
        if (!(await this.#cancelHere(key))) await this.#forward(key);
      },
      ask: async (question) => {
        const here = await this.askHere(question);
        if (question.type !== 'list' && here.length > 0) return here;
        return [...here, ...(await this.#otherNodes.ask(question, this.#arbiter.ledger.otherNodes))];
      },
      leave: () => {
        this.#members.delete(member);
        account.close();
      },
    };
  }

  /** Asks the processes of this node. */
  async askHere(question: Question): Promise<ClientReport[]> {
    return (await Promise.all([...this.#members.keys()].map((member) => member.answer(question)))).flat();
  }

  close(): Promise<void> {
    return this.#arbiter.close();
  }

  /** A frozen worker delays only those requests that no other process can serve. */
  #cancelHere(key: string): Promise<boolean> {
    return new Promise((resolve) => {
      const asked = [...this.#members.keys()].map(async (member) => (await member.cancel(key)) && resolve(true));
      void Promise.allSettled(asked).then(() => resolve(false));
    });
  }

  /** A client sends its next statement once its cancel connection closes, so this waits for the other node's word. */
  async #forward(key: string): Promise<void> {
    if (this.#arbiter.ledger.otherNodes === 0 || this.#forwarded.size >= MAX_FORWARDED_CANCELS) return;
    const underWay = this.#forwarded.get(key);
    if (underWay) return underWay.done;
    const wait = new AbortController();
    const done = sleep(CANCEL_WAIT_MS, undefined, { signal: wait.signal }).catch(() => {});
    this.#forwarded.set(key, { done, finish: () => wait.abort() });
    void announce(this.runtime, [`cancel:${key}`]);
    await done;
    this.#forwarded.delete(key);
  }
}
