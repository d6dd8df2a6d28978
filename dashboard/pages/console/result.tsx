import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { sentenceFor, TenantryError } from '../../lib/api.js';
import { formatDuration, plural } from '../../lib/format.js';
import { Card } from '../../ui/layout.js';
import { Notice } from '../../ui/states.js';
import { Pager, Table } from '../../ui/table.js';
import { cellText } from './cells.js';
import type { RunResult } from './run.js';

const ROWS_A_PAGE = 100;

export function ResultView({ outcome, ms }: { outcome: RunResult; ms: number }): VNode {
  const { columns, rows, count, affected, truncated, errors } = outcome;
  const [number, turnTo] = useState(1);
  const end = number * ROWS_A_PAGE;
  const summary = `${plural(count, 'row')}${columns.length === 0 ? ' affected' : ''} in ${formatDuration(Math.round(ms))}`;
  const cell = (row: string[], index: number): VNode => {
    const text = cellText(row[index] as string, columns[index]?.type ?? '');
    return text === null ? <i class="muted">NULL</i> : <pre>{text}</pre>;
  };
  return (
    <>
      {errors.length > 0 && (
        <Notice tone="bad">
          <details open={errors.length <= 5}>
            <summary>No result from {plural(errors.length, 'tenant')}</summary>
            <pre>{errors.join('\n')}</pre>
          </details>
        </Notice>
      )}
      {truncated && (
        <Notice tone="warn">
          There are more rows than the limit lets through.{' '}
          {affected === undefined
            ? 'Narrow the query to see the rest.'
            : `The statement changed ${plural(affected, 'row')}.`}
        </Notice>
      )}
      <Card title="Result" actions={<output class="muted">{summary}</output>} flush>
        {columns.length > 0 && (
          <div class="result">
            <Table
              label="Result"
              rows={rows.slice(end - ROWS_A_PAGE, end)}
              columns={columns.map(({ name, type }, index) => ({
                title: name,
                note: type,
                cell: (row: string[]) => cell(row, index),
              }))}
            />
            <Pager
              number={number}
              previous={number > 1 ? () => turnTo(number - 1) : undefined}
              next={end < rows.length ? () => turnTo(number + 1) : undefined}
            />
          </div>
        )}
      </Card>
    </>
  );
}

/** A statement's failure with all that the server said of it, and a mark under the place that it names. */
export function FailureView({ error, query }: { error: Error; query: string }): VNode {
  const said = error instanceof TenantryError ? error.body : {};
  const { sqlstate, detail, hint, position, reason } = said as Record<string, string | undefined>;
  return (
    <Notice tone="bad">
      {sentenceFor(error)} {sqlstate && <code>({sqlstate})</code>}
      {position && <pre>{pointAt(query, Number(position))}</pre>}
      {detail && <p>Detail: {detail}</p>}
      {hint && !reason && <p>Hint: {hint}</p>}
    </Notice>
  );
}

const CONTEXT_CHARACTERS = 40;

/** `position` counts characters from 1. */
function pointAt(query: string, position: number): string {
  const characters = [...query.replaceAll('\t', ' ')];
  const lines = characters
    .slice(0, position - 1)
    .join('')
    .split('\n');
  const before = `Line ${lines.length}: ${[...(lines.at(-1) ?? '')].slice(-CONTEXT_CHARACTERS).join('')}`;
  const [after] = characters
    .slice(position - 1, position - 1 + CONTEXT_CHARACTERS)
    .join('')
    .split('\n');
  return `${before}${after}\n${' '.repeat([...before].length)}^`;
}
