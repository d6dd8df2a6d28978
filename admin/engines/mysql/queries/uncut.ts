import type { Column, OkMessage } from '../../../../shared/engines/mysql/wire/messages.js';
import type { QueryReply, ResultShape, RowSink } from '../../../engine/queries.js';
import { requireRowFits } from '../../../queries/result-limits.js';
import { jsonRowWriter, type RowFormat } from './json-rows.js';
import { resultOf } from './result.js';
import type { Receiver, Session } from './session.js';

/** As `Collector`, but every row goes to a sink. */
export class Streamer implements Receiver {
  #result: { columns: Column[]; sink: RowSink; writeRow(payload: Buffer): string; count: number } | undefined;
  #rowBytes = 0;
  #ok: OkMessage | undefined;

  constructor(
    private readonly session: Session,
    private readonly shape: ResultShape,
    private readonly format: RowFormat,
    private readonly openSink: (maxRows: number) => RowSink,
  ) {}

  onColumns(columns: Column[]): void {
    const sink = this.openSink(this.session.settings.max_rows_per_query);
    this.#result = { columns, sink, writeRow: jsonRowWriter(columns, this.format, this.shape.rowMode), count: 0 };
  }

  wantsRow(bytes: number, continues: boolean): boolean {
    this.#rowBytes = bytes + (continues ? this.#rowBytes : 0);
    return requireRowFits(this.#rowBytes, this.shape.budget);
  }

  onRow(payload: Buffer): void {
    if (!this.#result) return;
    const { sink, writeRow } = this.#result;
    sink.add(writeRow(payload));
    this.#result.count++;
    this.session.pauseUntil(sink.backlog);
  }

  onOk(ok: OkMessage): void {
    this.#ok = ok;
  }

  async reply(): Promise<QueryReply> {
    const { columns, sink, count = 0 } = this.#result ?? {};
    const result = resultOf(columns, this.#ok, (await sink?.finish())?.text ?? '[]', count);
    return { result, truncated: false, max_rows_limit: this.session.settings.max_rows_per_query };
  }
}
