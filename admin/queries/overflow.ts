import { PassThrough } from 'node:stream';
import { RawJson } from '../../shared/raw-json.js';
import type { QueryReply, ResultShape, RowSink } from '../engine/queries.js';
import type { ProjectRequest } from '../http/route.js';
import { describeResult, discardResult, type ResultLink, type Stored, storeResult } from './stored-results.js';

const CHUNK_BYTES = 64 * 1024;
const BUFFERED_BYTES = 1024 * 1024;

export type StoredReply = Omit<QueryReply, 'result'> & ResultLink & { row_count: number; columns: unknown };

/** Runs a query whose rows are stored, if they are over the limits. */
export async function runOrStore(
  request: ProjectRequest,
  shape: ResultShape,
  run: (shape: ResultShape) => Promise<QueryReply>,
): Promise<QueryReply | StoredReply> {
  let sink = undefined as Sink | undefined;
  const overflow = (maxRows: number): RowSink => {
    // Of a routine's several results, the last one counts.
    void sink?.discard();
    sink = new Sink(request, maxRows, shape.budget.left);
    return sink;
  };
  try {
    const reply = await run({ ...shape, overflow });
    const stored = await sink?.stored;
    if (!stored) return reply;
    const { result, ...limits } = reply;
    const columns = 'columns' in result ? result.columns : undefined;
    return { ...describeResult(request, stored), row_count: result.row_count, columns, ...limits };
  } catch (error) {
    await sink?.discard();
    throw error;
  }
}

class Sink implements RowSink {
  backlog: Promise<void> | undefined;
  /** Set once the rows are over the limits. */
  stored: Promise<Stored> | undefined;
  readonly #content = new PassThrough({ highWaterMark: BUFFERED_BYTES });
  #failure: unknown;
  #lines: string[] = [];
  #bytes = 0;

  constructor(
    private readonly request: ProjectRequest,
    private readonly maxRows: number,
    private readonly maxBytes: number,
  ) {}

  add(json: string): void {
    if (this.#failure) throw this.#failure;
    this.#lines.push(json);
    this.#bytes += Buffer.byteLength(json) + 1;
    const isDue = this.stored
      ? this.#bytes >= CHUNK_BYTES
      : this.#lines.length > this.maxRows || this.#bytes > this.maxBytes;
    if (isDue) this.#flush();
  }

  async finish(): Promise<RawJson> {
    if (!this.stored) return new RawJson(`[${this.#lines.join()}]`);
    if (this.#lines.length > 0) this.#flush();
    this.#content.end();
    await this.stored;
    return new RawJson('[]');
  }

  /** Never rejects: what cannot be deleted now expires. */
  async discard(): Promise<void> {
    this.#content.destroy();
    await this.stored?.then(({ id }) => discardResult(this.request.services, id)).catch(() => {});
  }

  #flush(): void {
    if (!this.stored) {
      this.stored = storeResult(this.request, this.#content);
      this.stored.catch((error: unknown) => {
        this.#failure = error;
        this.#content.destroy();
      });
    }
    const chunk = `${this.#lines.join('\n')}\n`;
    [this.#lines, this.#bytes] = [[], 0];
    if (this.#content.write(chunk) || this.#content.destroyed) return;
    this.backlog ??= new Promise((resolve) => {
      const caughtUp = (): void => {
        this.#content.off('drain', caughtUp).off('close', caughtUp);
        this.backlog = undefined;
        resolve();
      };
      this.#content.on('drain', caughtUp).on('close', caughtUp);
    });
  }
}
