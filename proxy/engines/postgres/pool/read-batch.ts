import { lengthAt } from '../../../../shared/engines/postgres/message-reader.js';
import { Outbox } from '../../../sockets/outbox.js';
import type { Backend, PostgresUser } from '../backend/backend.js';
import { Reply } from '../backend/replies.js';
import type { Schema } from '../state/schemas.js';
import { handOver } from '../state/state-transfer.js';
import { BACKEND } from '../wire/backend-messages.js';
import * as frontend from '../wire/frontend-messages.js';
import type { KeyedRead, PostgresClient } from './client.js';

const MAX_RESULT_BYTES = 1 << 20;
/** Well under `deadlock_timeout`, since a batch holds the locks of all its reads until the last has run. */
const GIVE_UP_AFTER_MS = 250;
const EXPECTED = new Set<number>([
  BACKEND.bindComplete,
  BACKEND.rowDescription,
  BACKEND.dataRow,
  BACKEND.readyForQuery,
]);

/** `failed`: an error, a notice or a lost backend. `unsuited`: it was too slow or too large. */
type Ending = 'done' | 'failed' | 'unsuited';

/**
 * Runs the reads of several clients on one backend, in one write and one transaction. It hands out either all the
 * results or none: whatever else happens is left for each client to meet alone.
 */
export class ReadBatch implements PostgresUser {
  readonly output = new Outbox();
  readonly #reads: KeyedRead[];
  readonly #startedAt = performance.now();
  #received: Buffer[] = [];
  #size = 0;
  #ended = false;

  constructor(
    private readonly backend: Backend,
    private readonly clients: PostgresClient[],
    private readonly onEnd: (ending: Ending, msEach: number) => void,
  ) {
    this.#reads = clients.map(({ read }) => read as KeyedRead);
  }

  start(schema: Schema): void {
    const { backend } = this;
    const reads = this.#reads;
    const { settings } = reads[0] as KeyedRead;
    backend.user = this;
    handOver(backend, this, settings, schema);
    if (schema.current?.compiles) backend.history.compiledUnder ??= schema.generation;
    for (const { candidate } of reads) {
      if (candidate.reuse(backend.statements, settings.meaningKey, this.#startedAt)) continue;
      candidate.prepare(backend, settings.meaningKey, new Reply('parse', 'errors'));
    }
    for (const { messages } of reads) backend.pass(messages);
    backend.send(new Reply('sync', 'client'), frontend.sync);
    backend.flush();
  }

  onProgress(): void {
    const { backend } = this;
    const reads = this.#reads;
    const chunk = this.output.take();
    if (!chunk) return;
    if (backend.replies.head) {
      this.#received.push(Buffer.from(chunk));
      this.#size += chunk.length;
      if (this.#size > MAX_RESULT_BYTES) this.#abandon();
      return;
    }
    const bytes = this.#size > 0 ? Buffer.concat([...this.#received, chunk]) : chunk;
    const ends = resultEnds(bytes);
    if (ends.length !== reads.length) {
      // One of the statements may have gone stale.
      for (const { candidate } of reads) candidate.discard(backend.statements);
      this.#end('failed', 0);
      return;
    }
    const msEach = (backend.heardAt - this.#startedAt) / reads.length;
    this.#end('done', msEach);
    for (const [index, client] of this.clients.entries()) {
      // It may have been cancelled meanwhile.
      if (client.read !== reads[index]) continue;
      client.onBatchResult?.(backend, bytes.subarray(ends[index - 1] ?? 0, ends[index]), msEach);
    }
  }

  onLost(): void {
    this.#end('failed', 0);
  }

  onTick(now: number): void {
    if (now - this.#startedAt > GIVE_UP_AFTER_MS) this.#abandon();
  }

  #abandon(): void {
    this.backend.close();
    this.#end('unsuited', 0);
  }

  #end(ending: Ending, msEach: number): void {
    if (this.#ended) return;
    this.#ended = true;
    this.onEnd(ending, msEach);
  }
}

/** Where each result ends. Nothing, if any message is not part of a plain result. */
function resultEnds(bytes: Buffer): number[] {
  const ends: number[] = [];
  for (let at = 0; at < bytes.length; ) {
    const type = bytes[at] as number;
    at += lengthAt(bytes, at);
    if (type === BACKEND.commandComplete) ends.push(at);
    else if (!EXPECTED.has(type)) return [];
  }
  return ends;
}
