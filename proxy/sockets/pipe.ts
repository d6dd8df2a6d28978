import { Duplex } from 'node:stream';

let deliveries: (() => void)[] = [];

/**
 * What is written in one turn of the event loop is delivered together. Requests then pass each stage as a group,
 * with its code in the processor's cache and the server already awake.
 */
function deliverSoon(delivery: () => void): void {
  if (deliveries.push(delivery) > 1) return;
  setImmediate(() => {
    const due = deliveries;
    deliveries = [];
    for (const deliver of due) deliver();
  });
}

/** One end of a connection in memory. Like a socket it copies, pushes back, and closes when the other end does. */
export class PipeEnd extends Duplex {
  #peer: PipeEnd = this;
  #resumePeer: (() => void) | undefined;

  static pair(): [PipeEnd, PipeEnd] {
    const [a, b] = [new PipeEnd({ allowHalfOpen: false }), new PipeEnd({ allowHalfOpen: false })];
    a.#peer = b;
    b.#peer = a;
    return [a, b];
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    const copy = Buffer.from(chunk);
    const peer = this.#peer;
    deliverSoon(() => {
      if (this.destroyed || peer.destroyed || peer.push(copy)) done();
      else peer.#resumePeer = done;
    });
  }

  override _read(): void {
    const resume = this.#resumePeer;
    this.#resumePeer = undefined;
    resume?.();
  }

  override _final(done: () => void): void {
    this.#peer.push(null);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this._read();
    queueMicrotask(() => this.#peer.push(null));
    done(error);
  }
}
