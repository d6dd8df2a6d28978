import type { Change, SchemaObject, StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Backfills, Sources } from '../../../../engine/schema.js';
import { outlineOf } from './outline.js';
import { namesOf, tokensOf } from './text.js';

const lower = (name: string): string => name.toLowerCase();

export function backfills(shape: StoredShape | null, queue: Change[]): Backfills {
  const labels = Object.keys(shape?.parts ?? {});
  const deployed = new Set(labels.flatMap((label) => /^(?:table|view) (.*)/s.exec(lower(label))?.[1] ?? []));
  /** A table that the queue makes, or a column that it gives a table. */
  const additions: { position: number; table: string; column?: string }[] = [];
  for (const { statement, settings, position } of queue.filter(({ kind }) => kind === 'schema')) {
    const { kind, name, added, renamedColumns, renamedTables } = outlineOf(statement, settings);
    const table = lower(name);
    const columns = [...added.map((column) => column.name), ...renamedColumns.map(({ to }) => to)];
    if (/^CREATE (TABLE|VIEW)$/.test(kind)) additions.push({ position, table });
    else additions.push(...columns.map((column) => ({ position, table, column: lower(column) })));
    for (const { from, to } of renamedTables) {
      if (deployed.has(lower(from))) deployed.add(lower(to));
      const earlier = additions.filter((addition) => addition.table === lower(from));
      additions.push(...earlier.map((addition) => ({ ...addition, table: lower(to) })));
    }
  }
  const namesIn = ({ statement, settings, facts }: Change): string[] => [
    ...namesOf(tokensOf(statement, settings)),
    ...(facts.innerNames ?? []),
  ];
  const writesToDeployedTable = (step: Change): boolean =>
    (step.facts.tables ?? namesIn(step)).some((table) => deployed.has(lower(table)));
  return {
    pendingNames: [...new Set(additions.map(({ table, column }) => column ?? table))],
    writesToDeployedTable,
    includes(step): boolean {
      const names = new Set(writesToDeployedTable(step) ? namesIn(step) : []);
      return additions.some(
        ({ position, table, column }) => position < step.position && names.has(table) && names.has(column ?? table),
      );
    },
  };
}

/** Rows could also be read under an earlier name, or through a view or routine. */
export function sourcesOf(dropped: SchemaObject[], schema: string[]): Sources {
  const names = new Set<string>();
  const tables = new Set<string>();
  for (const { type, identity } of dropped) {
    const dot = type === 'table column' ? identity.indexOf('.') : -1;
    names.add(lower(identity.slice(dot + 1)));
    if (dot > 0) tables.add(lower(identity.slice(0, dot)));
  }
  const outlines = schema.map((statement) => outlineOf(statement));
  for (let known = 0; known < names.size + tables.size; ) {
    known = names.size + tables.size;
    for (const { kind, name, tokens, renamedColumns, renamedTables } of outlines) {
      for (const { from, to } of [...renamedColumns, ...renamedTables]) {
        for (const set of [names, tables]) if (set.has(lower(to))) set.add(lower(from));
      }
      if (!/^(CREATE|ALTER) (VIEW|FUNCTION|PROCEDURE)$/.test(kind)) continue;
      if (namesOf(tokens).some((used) => names.has(used) || tables.has(used))) names.add(lower(name));
    }
  }
  return { names: [...names], tables: [...tables], readsWholeRows: String.raw`\*|\mtable\M` };
}
