/** The order in which a dump's entries are restored. */
import type { Entry } from './archive.js';

type Stage = 'beforeRows' | 'rows' | 'afterRows' | 'views';

const PG_CLASS = 1259;
const VIEW_DATA = 'MATERIALIZED VIEW DATA ';
const ROWS = /^(TABLE DATA|SEQUENCE SET|BLOB|LARGE OBJECT|(ACL|COMMENT) - LARGE OBJECT)/;

/** Only a superuser can make an event trigger. */
export function isCopied({ text }: Entry): boolean {
  return !/^(COMMENT - )?EVENT TRIGGER /.test(text);
}

export function stagesOf(entries: Entry[]): Record<Stage, Entry[]> {
  const stages: Record<Stage, Entry[]> = { beforeRows: [], rows: [], afterRows: [], views: [] };
  for (const entry of entries.filter(isCopied)) {
    // A table in a schema named DATA is listed in the same words as a table's rows.
    const text = entry.catalog === PG_CLASS ? '' : entry.text;
    if (ROWS.test(text)) stages.rows.push(entry);
    else if (text.startsWith(VIEW_DATA)) stages.views.push(entry);
    // Grants come last, since one may take a right from the owner.
    else if (stages.rows.length > 0 || /^(DEFAULT )?ACL /.test(text)) stages.afterRows.push(entry);
    else stages.beforeRows.push(entry);
  }
  return stages;
}

/** The schema and name in an entry of the stage `views`. */
export function viewOf({ text }: Entry): string {
  return text.slice(VIEW_DATA.length, text.lastIndexOf(' '));
}
