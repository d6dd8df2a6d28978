import type { Readable } from 'node:stream';
import pg from 'pg';
import { to as copyTo } from 'pg-copy-streams';
import { HIGH, LOW, ownedRows } from '../../../../imports/split/ownership.js';
import type { PlannedTable } from '../../../../imports/split/plan.js';
import { blameSource, sourceFailure } from '../source/connect.js';
import { dialect } from './dialect.js';

const LINE_FEED = 0x0a;
const NULL_COLUMN = '\t\\N';
const MAX_ROW_BYTES = 256 * 1024 * 1024;

/**
 * The rows of all tenants as one COPY, which reads each table once and has the source sort them by tenant and table.
 * So tenants are loaded one after another, each in one transaction, and only a chunk is in memory at a time.
 * A line holds the tenant's number, the table's number, the row, and nulls up to the widest table's width.
 */
export class SortedRows {
  readonly #width: number;
  readonly #chunks: AsyncIterator<Buffer>;
  /** Whole lines that are not handed out yet. */
  #lines: Buffer = Buffer.alloc(0);

  constructor(
    source: pg.Client,
    private readonly tables: PlannedTable[],
    private readonly values: string[],
  ) {
    this.#width = Math.max(...tables.map(({ copied }) => copied.length));
    this.#chunks = wholeLines(copyOut(source, this.#query()));
  }

  /** One tenant's rows of one table. Ask in the order of values and tables; what is not asked for is passed over. */
  async *of(value: string, table: PlannedTable): AsyncGenerator<Buffer> {
    const [tenantNumber, tableNumber] = [this.values.indexOf(value) + 1, this.tables.indexOf(table)];
    const prefix = Buffer.from(`${tenantNumber}\t${tableNumber}\t`);
    const padding = (this.#width - table.copied.length) * NULL_COLUMN.length;
    while (await this.#fill()) {
      const rows = this.#take(prefix, padding);
      if (rows.length > 0) yield rows;
      else {
        const [tenantAt = 0, tableAt = 0] = this.#lines.toString('latin1', 0, 24).split('\t', 2).map(Number);
        if (tenantAt > tenantNumber || (tenantAt === tenantNumber && tableAt > tableNumber)) return;
        this.#lines = this.#lines.subarray(this.#lines.indexOf(LINE_FEED) + 1);
      }
    }
  }

  async #fill(): Promise<boolean> {
    if (this.#lines.length === 0) this.#lines = (await this.#chunks.next()).value ?? this.#lines;
    return this.#lines.length > 0;
  }

  /** Cuts prefix and padding off the leading lines that have this prefix, in place. */
  #take(prefix: Buffer, padding: number): Buffer {
    const lines = this.#lines;
    let [read, written] = [0, 0];
    while (prefix.every((byte, n) => lines[read + n] === byte)) {
      const end = lines.indexOf(LINE_FEED, read);
      const length = end - padding - read - prefix.length;
      if (length < 0) throw sourceFailure('it sent a malformed row');
      lines.copyWithin(written, read + prefix.length, end - padding);
      written += length;
      lines[written++] = LINE_FEED;
      read = end + 1;
    }
    this.#lines = lines.subarray(read);
    return lines.subarray(0, written);
  }

  #query(): string {
    const branches = this.tables.map((table, number) => {
      const columns = table.copied.map((name) => `owned.${pg.escapeIdentifier(name)}::text COLLATE "C"`);
      const padding = Array(this.#width - columns.length).fill('NULL::text');
      return `SELECT wanted.number, ${number}, ${[...columns, ...padding].join(', ')}
        FROM (${ownedRows(dialect, table, table.copied)}) owned
        JOIN wanted ON wanted.value = owned.${LOW} WHERE (owned.${LOW} <> owned.${HIGH}) IS NOT TRUE`;
    });
    const values = `ARRAY[${this.values.map(pg.escapeLiteral).join(', ')}]::text[]`;
    return `WITH wanted (value, number) AS (SELECT * FROM unnest(${values}) WITH ORDINALITY)
      ${branches.join('\nUNION ALL ')} ORDER BY 1, 2`;
  }
}

export function referenceRows(source: pg.Client, { copied, scan }: PlannedTable): AsyncGenerator<Buffer> {
  return copyOut(source, `SELECT ${copied.map(pg.escapeIdentifier).join(', ')} FROM ${scan}`);
}

async function* copyOut(source: pg.Client, query: string): AsyncGenerator<Buffer> {
  const stream: Readable = source.query(copyTo(`COPY (${query}) TO STDOUT`));
  // The library only emits its errors, so a reader that is busy elsewhere would miss them.
  stream.on('error', (error) => stream.destroy(error));
  try {
    yield* stream.iterator({ destroyOnReturn: false });
  } catch (error) {
    blameSource(error);
  } finally {
    // If the reader has given up, the rest must still be read before the connection takes another query.
    stream.resume();
  }
}

async function* wholeLines(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let partial: Buffer[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    const end = chunk.lastIndexOf(LINE_FEED) + 1;
    if (end > 0) {
      yield size > 0 ? Buffer.concat([...partial, chunk.subarray(0, end)]) : chunk.subarray(0, end);
      [partial, size] = [[], 0];
    }
    partial.push(chunk.subarray(end));
    size += chunk.length - end;
    if (size > MAX_ROW_BYTES) throw sourceFailure(`a row is over ${MAX_ROW_BYTES} bytes`);
  }
}
