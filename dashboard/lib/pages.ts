import { useMemo, useState } from 'preact/hooks';
import { type Loading, type Poll, useLoad } from './load.js';

const PAGE_SIZE = 50;

export interface Paged<Data> extends Loading<Data> {
  number: number;
  previous?(): void;
  next?(): void;
}

/** One page of a list at a time. A change of `filters` goes back to the first. */
export function usePages<Data extends { pagination: { cursor: string | null } }>(
  load: (page: { limit: number; cursor?: string }) => Promise<Data>,
  filters: unknown[] = [],
  poll?: Poll<Data>,
): Paged<Data> {
  const list = useMemo(() => ({}), filters);
  const [walk, setWalk] = useState({ list, cursors: [] as string[] });
  const cursors = walk.list === list ? walk.cursors : [];
  const cursor = cursors.at(-1);
  const loading = useLoad(() => load({ limit: PAGE_SIZE, cursor }), [list, cursor], poll);
  const after = loading.data?.pagination.cursor;
  const walkTo = (to: string[]) => (): void => {
    if (!loading.stale) setWalk({ list, cursors: to });
  };
  return {
    ...loading,
    number: cursors.length + 1,
    previous: cursor ? walkTo(cursors.slice(0, -1)) : undefined,
    next: after ? walkTo([...cursors, after]) : undefined,
  };
}
