import { serialize } from 'pg-protocol';
import { splitStatements } from '../../../../shared/engines/postgres/sql/split.js';
import type { QueryReply, ResultShape, RowSink } from '../../../engine/queries.js';
import { requireRowFits } from '../../../queries/result-limits.js';
import { ByteSink } from './byte-sink.js';
import { isScript, requireEnded } from './execute.js';
import { encodeParameters } from './parameters.js';
import { layoutOf, type Result } from './result.js';
import { type Field, prepareMessages, type Session } from './session.js';
import { type Statement, statementOf } from './statement.js';
import { type Column, describeColumns } from './types.js';

/** Named, so that it outlives the query that looks up its columns' types. */
export const PORTAL = 'tenantry_export';
const ENDS_TRANSACTION = /^(COMMIT|END|ROLLBACK|ABORT)$/;

/** Learns a statement's columns before it runs, so that rows can be written as they come. Undefined if it has none. */
export async function openPortal(session: Session, statement: Statement): Promise<Column[] | undefined> {
  const values = await encodeParameters(session, statement);
  let fields: Field[] | undefined;
  await session.exchange(prepareMessages(statement.text, values, PORTAL), 'description', {
    onFields(described): void {
      fields = described;
    },
  });
  return fields && describeColumns(session, fields);
}

/** As `runAndCut`, but every row goes to a sink. A script runs statement by statement, still in one transaction. */
export async function runUncut(
  session: Session,
  statement: Statement,
  shape: ResultShape,
  openSink: (maxRows: number) => RowSink,
): Promise<QueryReply> {
  const max_rows_limit = session.settings.max_rows_per_query;
  const parts = isScript(statement)
    ? splitStatements(statement.text).map(({ text }) => statementOf(text, []))
    : [statement];
  const shown = Math.max(
    0,
    parts.findLastIndex(({ facts }) => !ENDS_TRANSACTION.test(facts.statements[0]?.kind ?? '')),
  );
  const runAll = async (some: Statement[]): Promise<void> => {
    for (const { text } of some) await session.exchange([...prepareMessages(text), serialize.execute()], 'execution');
  };
  await runAll(parts.slice(0, shown));
  const result = await streamRows(session, parts[shown] as Statement, shape, openSink(max_rows_limit));
  await runAll(parts.slice(shown + 1));
  await session.exchange([], 'ready');
  requireEnded(session, statement);
  return { result, truncated: false, max_rows_limit };
}

async function streamRows(
  session: Session,
  statement: Statement,
  { rowMode, budget }: ResultShape,
  sink: RowSink,
): Promise<Result> {
  const columns = await openPortal(session, statement);
  const { writeRow, described } = layoutOf(columns ?? [], rowMode);
  const out = new ByteSink();
  let row_count = 0;
  await session.exchange([serialize.execute({ portal: PORTAL })], 'execution', {
    wantsRow: (bytes) => requireRowFits(bytes, budget),
    onRow(bytes, start): void {
      out.length = 0;
      writeRow(out, bytes, start);
      sink.add(out.toString());
      row_count++;
      session.pauseUntil(sink.backlog);
    },
    onComplete(tag): void {
      if (!columns) row_count = Number(/\d+$/.exec(tag)?.[0] ?? 0);
    },
  });
  return { rows: await sink.finish(), columns: described, row_count };
}
