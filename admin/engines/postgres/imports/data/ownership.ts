/** The SQL by which the source itself works out whose each row is. It only reads: no temporary table is needed. */
import pg from 'pg';
import type { RoutedTable } from './routing.js';

const quote = pg.escapeIdentifier;

/** The least and the greatest routing value that a row leads to. It is a tenant's only if the two are equal. */
export const LOW = '"tenantry low"';
export const HIGH = '"tenantry high"';

type Path = RoutedTable['paths'][number];

/** A query for those columns of a direct or related table, and for `LOW` and `HIGH`. */
export function ownedRows(table: RoutedTable, columns: string[]): string {
  return new Ownership(table).query(columns);
}

class Ownership {
  readonly #definitions: string[] = [];
  readonly #names = new Map<RoutedTable, string>();
  readonly #paths: Path[];

  constructor(private readonly table: RoutedTable) {
    this.#paths = [table, ...ancestors(table)].flatMap(({ paths }) => paths);
  }

  query(columns: string[]): string {
    const select = this.#select(this.table, columns);
    return this.#definitions.length > 0 ? `WITH RECURSIVE ${this.#definitions.join(',\n')}\n${select}` : select;
  }

  #select(table: RoutedTable, columns: string[]): string {
    const select = (low: string, high: string, joins = ''): string => {
      const list = [...columns.map((name) => `t.${quote(name)}`), `${low} AS ${LOW}`, `${high} AS ${HIGH}`];
      return `SELECT ${list.join(', ')} FROM ${table.scan} t ${joins}`;
    };
    if (table.routingColumn) {
      const value = `t.${quote(table.routingColumn)}::text COLLATE "C"`;
      return select(value, value);
    }
    const cycle = [...ancestors(table)].filter((other) => ancestors(other).has(table));
    if (cycle.length > 0) {
      return select('o.low', 'o.high', `LEFT JOIN (${this.#spread(cycle)}) o ON o.rel = t.tableoid AND o.tid = t.ctid`);
    }
    const joins = table.paths.map((path, n) => `LEFT JOIN ${this.#parent(path.table)} p${n} ON ${on(path, `p${n}`)}`);
    const each = (column: string): string => table.paths.map((_, n) => `p${n}.${column}`).join(', ');
    return select(`least(${each(LOW)})`, `greatest(${each(HIGH)})`, joins.join(' '));
  }

  /** Defines a table's keys and owners once, however many paths lead through it. */
  #parent(table: RoutedTable): string {
    const known = this.#names.get(table);
    if (known) return known;
    const name = `parent${this.#names.size}`;
    this.#names.set(table, name);
    const keys = this.#paths.flatMap((path) => (path.table === table ? path.parentColumns : []));
    const select = this.#select(table, [...new Set(keys)]);
    this.#definitions.push(`${name} AS (${select})`);
    return name;
  }

  /** In tables that refer to each other or to themselves, owners spread from row to row until none is new. */
  #spread(cycle: RoutedTable[]): string {
    const seeds: string[] = [];
    const edges: string[] = [];
    for (const { scan, paths } of cycle) {
      for (const path of paths) {
        const inside = cycle.includes(path.table);
        const joined = `FROM ${scan} t JOIN ${inside ? path.table.scan : this.#parent(path.table)} p ON ${on(path, 'p')}`;
        if (inside) edges.push(`SELECT t.tableoid, t.ctid, p.tableoid, p.ctid ${joined}`);
        else seeds.push(`SELECT t.tableoid, t.ctid, p.${LOW}, p.${HIGH} ${joined} WHERE p.${LOW} IS NOT NULL`);
      }
    }
    return `WITH RECURSIVE edge (rel, tid, parent_rel, parent_tid) AS MATERIALIZED (${edges.join(' UNION ALL ')}),
      owned (rel, tid, low, high) AS ((${seeds.join(' UNION ALL ')}) UNION
        SELECT e.rel, e.tid, o.low, o.high FROM owned o JOIN edge e ON e.parent_rel = o.rel AND e.parent_tid = o.tid)
      SELECT rel, tid, min(low) AS low, max(high) AS high FROM owned GROUP BY rel, tid`;
  }
}

function ancestors(table: RoutedTable): Set<RoutedTable> {
  const found = new Set(table.paths.map((path) => path.table));
  for (const { paths } of found) for (const path of paths) found.add(path.table);
  return found;
}

function on({ columns, parentColumns }: Path, parent: string): string {
  return columns.map((name, n) => `t.${quote(name)} = ${parent}.${quote(parentColumns[n] ?? '')}`).join(' AND ');
}
