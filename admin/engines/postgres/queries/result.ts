import { LRUCache } from 'lru-cache';
import { RawJson } from '../../../../shared/raw-json.js';
import type { RowMode } from '../../../engine/queries.js';
import { COLUMN_BYTES, ResultLimits } from '../../../queries/result-limits.js';
import { ByteSink } from './byte-sink.js';
import { jsonRowWriter, type RowWriter } from './json-rows.js';
import type { Field, Receiver, Session } from './session.js';
import { type Column, describeColumns } from './types.js';

export interface Result {
  rows: RawJson;
  columns: RawJson;
  /** The rows returned, or for a statement that returns none, the rows that it changed. */
  row_count: number;
  rows_affected?: number;
}

interface Layout {
  writeRow: RowWriter;
  described: RawJson;
}

/** Making one costs more than writing a small result with it. */
const layouts = new LRUCache<string, Layout>({
  maxSize: 256 * 1024,
  maxEntrySize: 4096,
  sizeCalculation: (_, key) => key.length,
});

export function layoutOf(columns: Column[], mode: RowMode): Layout {
  let key: string = mode;
  for (const { name, type } of columns) key += `\0${name}\0${type.name}\0${type.kind}${type.isArray}`;
  const known = layouts.get(key);
  if (known) return known;
  const described = new RawJson(JSON.stringify(columns.map(({ name, type }) => ({ name, type: type.name }))));
  const layout = { writeRow: jsonRowWriter(columns, mode), described };
  layouts.set(key, layout);
  return layout;
}

/** Holds one statement's rows, as far as the limits go, until their types are known. */
export class Collector extends ResultLimits implements Receiver {
  tag = '';
  #fields: Field[] | undefined;
  #rowsKept = 0;
  #namesBytes = 0;
  readonly #rows = new ByteSink();

  onFields(fields: Field[]): void {
    this.#namesBytes = fields.reduce((sum, { name }) => sum + name.length, 0);
    this.#fields = this.charge(this.#namesBytes + fields.length * COLUMN_BYTES) ? fields : [];
  }

  wantsRow(bytes: number): boolean {
    this.countRow();
    return this.charge(bytes + this.#namesBytes);
  }

  onRow(bytes: Buffer, start: number, end: number): void {
    this.#rows.append(bytes, start, end);
    this.#rowsKept++;
  }

  onComplete(tag: string): void {
    this.tag = tag;
  }

  async result(session: Session, mode: RowMode): Promise<Result> {
    const columns = await describeColumns(session, this.#fields ?? []);
    const { writeRow, described } = layoutOf(columns, mode);
    const out = new ByteSink(this.#rows.length + this.#rowsKept * this.#namesBytes + 64);
    for (let at = 0; at < this.#rows.length; ) {
      if (at > 0) out.byte(0x2c);
      at = writeRow(out, this.#rows.bytes, at);
    }
    const changed = this.cutBy && /^(?:INSERT|UPDATE|DELETE|MERGE)\b.*?(\d+)$/.exec(this.tag)?.[1];
    return {
      rows: new RawJson(`[${out.toString()}]`),
      columns: described,
      row_count: this.#fields ? this.#rowsKept : Number(/\d+$/.exec(this.tag)?.[0] ?? 0),
      ...(changed && { rows_affected: Number(changed) }),
    };
  }
}
