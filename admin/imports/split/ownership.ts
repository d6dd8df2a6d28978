/** The SQL by which the source itself works out whose each row is. It only reads: no temporary table is needed. */
import type { RoutedTable } from './routing.js';
import { columnType } from './tables.js';

/** The least and the greatest routing value that a row leads to. It is a tenant's only if the two are equal. */
export const LOW = 'tenantry__low';
export const HIGH = 'tenantry__high';

/** Where the engines' SQL differs. */
export interface SplitDialect {
  quote(name: string): string;
  /** A value as text that is compared byte by byte. */
  exactText(value: string, type: string): string;
  /** Of those values that are not null. */
  extreme(which: 'least' | 'greatest', values: string[]): string;
  /** Two expressions. Rows that agree in both, in whichever tables, have the same owners. */
  rowId(table: RoutedTable, alias: string): [table: string, row: string];
  /** The body of a WITH query that is computed once, and not again in each round of a recursion. */
  materialized(query: string): string;
}

type Path = RoutedTable['paths'][number];

/** A query for those columns of a direct or related table, and for `LOW` and `HIGH`. */
export function ownedRows(dialect: SplitDialect, table: RoutedTable, columns: string[]): string {
  return ownedValues(dialect, table, columnsOf(dialect, columns));
}

/** The same for any values, in which the table is `t`. */
export function ownedValues(dialect: SplitDialect, table: RoutedTable, values: string[]): string {
  return new Ownership(dialect, table).query(values);
}

function columnsOf({ quote }: SplitDialect, names: string[]): string[] {
  return names.map((name) => `t.${quote(name)}`);
}

class Ownership {
  readonly #definitions: string[] = [];
  readonly #names = new Map<RoutedTable, string>();
  readonly #paths: Path[];

  constructor(
    private readonly dialect: SplitDialect,
    private readonly table: RoutedTable,
  ) {
    this.#paths = [table, ...ancestors(table)].flatMap(({ paths }) => paths);
  }

  query(values: string[]): string {
    const select = this.#select(this.table, values);
    return this.#definitions.length > 0 ? `WITH RECURSIVE ${this.#definitions.join(',\n')}\n${select}` : select;
  }

  #select(table: RoutedTable, values: string[]): string {
    const { quote, exactText, extreme, rowId } = this.dialect;
    const select = (low: string, high: string, joins = ''): string => {
      const list = [...values, `${low} AS ${LOW}`, `${high} AS ${HIGH}`];
      return `SELECT ${list.join(', ')} FROM ${table.scan} t ${joins}`;
    };
    if (table.routingColumn) {
      const value = exactText(`t.${quote(table.routingColumn)}`, columnType(table, table.routingColumn));
      return select(value, value);
    }
    const cycle = [...ancestors(table)].filter((other) => ancestors(other).has(table));
    if (cycle.length > 0) {
      const [rel, tid] = rowId(table, 't');
      return select('o.low', 'o.high', `LEFT JOIN (${this.#spread(cycle)}) o ON o.rel = ${rel} AND o.tid = ${tid}`);
    }
    const joins = table.paths.map(
      (path, n) => `LEFT JOIN ${this.#parent(path.table)} p${n} ON ${this.#on(path, `p${n}`)}`,
    );
    const each = (column: string): string[] => table.paths.map((_, n) => `p${n}.${column}`);
    return select(extreme('least', each(LOW)), extreme('greatest', each(HIGH)), joins.join(' '));
  }

  /** Defines a table's keys and owners once, however many paths lead through it. */
  #parent(table: RoutedTable): string {
    const known = this.#names.get(table);
    if (known) return known;
    const name = `tenantry__parent${this.#names.size}`;
    this.#names.set(table, name);
    const keys = this.#paths.flatMap((path) => (path.table === table ? path.parentColumns : []));
    const select = this.#select(table, columnsOf(this.dialect, [...new Set(keys)]));
    this.#definitions.push(`${name} AS (${select})`);
    return name;
  }

  /** In tables that refer to each other or to themselves, owners spread from row to row until none is new. */
  #spread(cycle: RoutedTable[]): string {
    const seeds: string[] = [];
    const edges: string[] = [];
    const id = (table: RoutedTable, alias: string): string => this.dialect.rowId(table, alias).join(', ');
    for (const table of cycle) {
      for (const path of table.paths) {
        const inside = cycle.includes(path.table);
        const parent = inside ? path.table.scan : this.#parent(path.table);
        const joined = `FROM ${table.scan} t JOIN ${parent} p ON ${this.#on(path, 'p')}`;
        if (inside) edges.push(`SELECT ${id(table, 't')}, ${id(path.table, 'p')} ${joined}`);
        else seeds.push(`SELECT ${id(table, 't')}, p.${LOW}, p.${HIGH} ${joined} WHERE p.${LOW} IS NOT NULL`);
      }
    }
    return `WITH RECURSIVE tenantry__edge (rel, tid, parent_rel, parent_tid) AS ${this.dialect.materialized(edges.join(' UNION ALL '))},
      tenantry__owned (rel, tid, low, high) AS (${seeds.join(' UNION ')} UNION
        SELECT e.rel, e.tid, o.low, o.high
        FROM tenantry__owned o JOIN tenantry__edge e ON e.parent_rel = o.rel AND e.parent_tid = o.tid)
      SELECT rel, tid, min(low) AS low, max(high) AS high FROM tenantry__owned GROUP BY rel, tid`;
  }

  #on({ columns, parentColumns }: Path, parent: string): string {
    const { quote } = this.dialect;
    return columns.map((name, n) => `t.${quote(name)} = ${parent}.${quote(parentColumns[n] ?? '')}`).join(' AND ');
  }
}

function ancestors(table: RoutedTable): Set<RoutedTable> {
  const found = new Set(table.paths.map((path) => path.table));
  for (const { paths } of found) for (const path of paths) found.add(path.table);
  return found;
}
