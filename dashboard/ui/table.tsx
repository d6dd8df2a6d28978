import type { ComponentChildren, VNode } from 'preact';
import type { Paged } from '../lib/load.js';
import { Button } from './button.js';
import { Loaded } from './states.js';

export interface Column<Row> {
  title: string;
  note?: string;
  cell(row: Row): ComponentChildren;
  /** A `minor` column is left out on a phone. An `actions` column shows no title. */
  style?: 'number' | 'minor' | 'minor number' | 'actions' | 'fill';
}

interface TableProps<Row> {
  label: string;
  columns: Column<Row>[];
  empty?: VNode;
}

export function Table<Row>({ label, columns, rows, empty }: TableProps<Row> & { rows: Row[] }): VNode {
  if (rows.length === 0 && empty) return empty;
  return (
    <div class="scroll">
      <table aria-label={label}>
        <thead>
          <tr>
            {columns.map(({ title, note, style }, index) => (
              <th key={index} scope="col" class={style}>
                <span class={style === 'actions' ? 'unseen' : undefined}>{title}</span>
                {note && <small>{note}</small>}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map((row, place) => (
            <tr key={place}>
              {columns.map(({ cell, style }, index) => (
                <td key={index} class={style}>
                  {cell(row)}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

type PagedTableProps<Data, Row> = TableProps<Row> & { pages: Paged<Data>; rows(data: Data): Row[] };

export function PagedTable<Data, Row>({ pages, rows, ...table }: PagedTableProps<Data, Row>): VNode {
  return (
    <div aria-busy={pages.stale}>
      <Loaded from={pages}>{(data) => <Table {...table} rows={rows(data)} />}</Loaded>
      <Pager {...pages} />
    </div>
  );
}

export function Pager({ number, previous, next }: Pick<Paged<unknown>, 'number' | 'previous' | 'next'>): VNode | null {
  if (!previous && !next) return null;
  return (
    <div class="pager">
      <span>Page {number}</span>
      <Button onClick={previous} blocked={!previous && 'This is the first page'}>
        Previous
      </Button>
      <Button onClick={next} blocked={!next && 'This is the last page'}>
        Next
      </Button>
    </div>
  );
}
