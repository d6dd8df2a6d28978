export interface Proposal<Value> {
  readonly name: string;
  readonly value: Value | undefined;
  readonly batch: number;
}

/**
 * A map whose changes wait for the backend's word. Within its own batch a proposal can be relied on, since whatever
 * relies on it is skipped if it fails. A later batch runs either way, so it must wait until the proposal is settled.
 */
export class TentativeMap<Value> {
  readonly settled = new Map<string, Value>();
  readonly #proposed = new Map<string, Proposal<Value>>();

  get proposals(): number {
    return this.#proposed.size;
  }

  get(name: string): Value | undefined {
    const proposal = this.#proposed.size > 0 ? this.#proposed.get(name) : undefined;
    return proposal ? proposal.value : this.settled.get(name);
  }

  inDoubt(name: string, batch: number): boolean {
    return this.#proposed.size > 0 && (this.#proposed.get(name)?.batch ?? batch) !== batch;
  }

  /** Undefined proposes to delete. */
  propose(name: string, value: Value | undefined, batch: number): Proposal<Value> {
    const proposal = { name, value, batch };
    this.#proposed.set(name, proposal);
    return proposal;
  }

  /** Proposals must be settled in the order in which they were made. */
  settle(proposal: Proposal<Value>, tookEffect: boolean): void {
    if (this.#proposed.get(proposal.name) === proposal) this.#proposed.delete(proposal.name);
    if (!tookEffect) return;
    if (proposal.value === undefined) this.settled.delete(proposal.name);
    else this.settled.set(proposal.name, proposal.value);
  }
}
