import { signal } from '@preact/signals';
import { useEffect, useMemo, useState } from 'preact/hooks';
import { TenantryError } from './api.js';

const PAGE_SIZE = 50;

const revision = signal(0);

/** Has everything on the screen load again, as after a change. */
export function refresh(): void {
  revision.value++;
}

export interface Loading<Data> {
  data?: Data;
  error?: Error;
  /** What is shown still answers earlier inputs. */
  stale: boolean;
}

/** How long until these data should be loaded again, if at all. */
export type Poll<Data> = (data: Data) => number | false;

/** Loads whenever `inputs` change, and keeps the last answer on the screen meanwhile. */
export function useLoad<Data>(load: () => Promise<Data>, inputs: unknown[] = [], poll?: Poll<Data>): Loading<Data> {
  const asked = useMemo(() => ({}), inputs);
  const [state, setState] = useState<{ data?: Data; error?: Error; answers?: object }>({});
  useEffect(() => {
    let wanted = true;
    let timer: ReturnType<typeof setTimeout> | undefined;
    let delay: number | false | undefined;
    const run = async (): Promise<void> => {
      try {
        const data = await load();
        if (!wanted) return;
        setState({ data, answers: asked });
        delay = poll?.(data);
      } catch (error) {
        if (!wanted) return;
        const passing = error instanceof TenantryError && (error.status === 0 || error.status >= 429);
        const keeps = (old: typeof state): boolean => passing && old.answers === asked;
        setState((old) => ({ data: keeps(old) ? old.data : undefined, error: error as Error, answers: asked }));
        if (!passing) return;
      }
      schedule();
    };
    const schedule = (): void => {
      if (delay) timer = setTimeout(() => (document.hidden ? schedule() : run()), delay);
    };
    void run();
    return () => {
      wanted = false;
      clearTimeout(timer);
    };
  }, [asked, revision.value]);
  return { data: state.data, error: state.error, stale: state.answers !== asked };
}

/** When a save is refused because someone else was first, their values are loaded, to stand beside the refusal. */
export function reloadIfOvertaken(error: unknown): never {
  if (error instanceof TenantryError && error.reason === 'changed_since_review') refresh();
  throw error;
}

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
