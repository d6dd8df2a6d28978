import type { StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import { routinesCalled } from '../../../../../shared/engines/mysql/capture/mentions.js';
import type { Token } from '../../../../../shared/engines/mysql/sql/tokens.js';
import { COLUMN_ORDER } from '../shape/shape.js';
import { columnOf, type Outline } from '../statements/outline.js';
import { namesOf, tokensOf } from '../statements/text.js';

const DDL = /\b(create|alter|drop|rename)\s+(or\s+replace\s+|unique\s+|fulltext\s+)?(table|index|view)\b/i;
const WRITES = /^(insert|replace|update|delete|truncate|execute)$/;

export interface RoutineEffects {
  changesSchema: boolean;
  writes: boolean;
  names: string[];
}

/** The workspace's tables and routines as a statement found them: those of a version, and what was captured since. */
export class KnownSchema {
  /** For each table, the type of each column, by its name in lower case. */
  readonly tables = new Map<string, Map<string, string>>();
  readonly #routines = new Map<string, () => Token[]>();

  constructor(shape: StoredShape | null) {
    const parts = shape?.parts ?? {};
    for (const [label, definition] of Object.entries(parts)) {
      const routine = /^(?:function|procedure) (.*)/s.exec(label)?.[1];
      if (routine) this.#routines.set(routine.toLowerCase(), () => tokensOf(definition));
      if (!label.startsWith(COLUMN_ORDER)) continue;
      const table = label.slice(COLUMN_ORDER.length + 1);
      const typeOf = (name: string): string => columnOf(tokensOf(`c ${parts[`column ${table}.${name}`]}`)).type;
      this.tables.set(table, new Map(definition.split(', ').map((name) => [name.toLowerCase(), typeOf(name)])));
    }
  }

  learn({
    kind,
    name,
    objects,
    tokens,
    added,
    modified,
    droppedColumns,
    renamedColumns,
    renamedTables,
  }: Outline): void {
    if (/^CREATE (FUNCTION|PROCEDURE)$/.test(kind)) this.#routines.set(name.toLowerCase(), () => tokens);
    if (kind === 'DROP TABLE') for (const { identity } of objects) this.tables.delete(identity);
    if (kind === 'CREATE TABLE') this.tables.set(name, new Map());
    const columns = this.tables.get(name) ?? new Map<string, string>();
    for (const column of droppedColumns) columns.delete(column.toLowerCase());
    for (const column of modified) columns.set(column.name.toLowerCase(), column.type);
    for (const { from, to } of renamedColumns) rename(columns, from.toLowerCase(), to.toLowerCase());
    for (const column of added) columns.set(column.name.toLowerCase(), column.type);
    for (const { from, to } of renamedTables) rename(this.tables, from, to);
  }

  hasRoutine(name: string): boolean {
    return this.#routines.has(name);
  }

  /** Of the stored routines that a statement calls, and those that they call. Strings count: they may be prepared. */
  effectsOfCalls(tokens: Token[]): RoutineEffects {
    const called = new Set(routinesCalled(tokens));
    const effects: RoutineEffects = { changesSchema: false, writes: false, names: [] };
    for (const name of called) {
      const body = this.#routines.get(name)?.() ?? [];
      for (const inner of routinesCalled(body)) called.add(inner);
      effects.changesSchema ||= DDL.test(body.map(({ value }) => value).join(' '));
      // INSERT, REPLACE and TRUNCATE are functions too, and FOR UPDATE only reads.
      effects.writes ||= body.some(
        ({ word }, at) => WRITES.test(word) && body[at + 1]?.type !== '(' && body[at - 1]?.word !== 'for',
      );
      effects.names.push(...namesOf(body));
    }
    return { ...effects, names: [...new Set(effects.names)] };
  }
}

function rename<Value>(map: Map<string, Value>, from: string, to: string): void {
  const value = map.get(from);
  map.delete(from);
  if (value !== undefined) map.set(to, value);
}
