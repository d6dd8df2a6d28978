import type { Column, OkMessage } from '../../../../shared/engines/mysql/wire/messages.js';
import { RawJson } from '../../../../shared/raw-json.js';
import type { QueryReply, ResultShape, RowMode } from '../../../engine/queries.js';
import { COLUMN_BYTES, ResultLimits } from '../../../queries/result-limits.js';
import { jsonRowWriter, type RowFormat } from './json-rows.js';
import type { Receiver } from './session.js';
import { typeOf } from './types.js';

/** Holds one statement's rows as JSON, as far as the limits go. Of a CALL's several results it keeps the last. */
export class Collector extends ResultLimits implements Receiver {
  readonly #mode: RowMode;
  #columns: Column[] | undefined;
  #writeRow: ((payload: Buffer) => string) | undefined;
  #rows: string[] = [];
  /** What the row that is arriving has been charged so far. */
  #rowBytes = 0;
  #ok: OkMessage | undefined;

  constructor(
    private readonly rowLimit: number,
    { budget, rowMode }: ResultShape,
    private readonly format: RowFormat,
  ) {
    super(rowLimit, budget);
    this.#mode = rowMode;
  }

  onColumns(columns: Column[]): void {
    this.discard();
    [this.cutBy, this.rowsRead, this.#rows] = [undefined, 0, []];
    const bytes = columns.reduce((sum, { name }) => sum + name.length + COLUMN_BYTES, 0);
    this.#columns = this.charge(bytes) ? columns : [];
    this.#writeRow = jsonRowWriter(columns, this.format, this.#mode);
  }

  wantsRow(bytes: number, continues: boolean): boolean {
    if (!continues) this.countRow();
    this.#rowBytes = bytes + (continues ? this.#rowBytes : 0);
    return this.charge(bytes);
  }

  onRow(payload: Buffer): void {
    const json = this.#writeRow?.(payload) ?? '';
    if (this.charge(Buffer.byteLength(json) + 1 - this.#rowBytes)) this.#rows.push(json);
  }

  onOk(ok: OkMessage): void {
    this.#ok = ok;
  }

  reply(): QueryReply {
    const result = resultOf(this.#columns, this.#ok, `[${this.#rows.join()}]`, this.#rows.length);
    return { result, truncated: this.cutBy !== undefined, truncated_by: this.cutBy, max_rows_limit: this.rowLimit };
  }
}

export function resultOf(
  columns: Column[] | undefined,
  last: OkMessage | undefined,
  rows: string,
  count: number,
): QueryReply['result'] {
  const ok = columns ? undefined : last;
  const result = {
    rows: new RawJson(rows),
    columns: (columns ?? []).map((column) => ({ name: column.name, type: typeOf(column).name })),
    row_count: ok ? Number(ok.affectedRows) : count,
    rows_affected: ok && Number(ok.affectedRows),
    insert_id: ok?.insertId ? String(ok.insertId) : undefined,
  };
  return result;
}
