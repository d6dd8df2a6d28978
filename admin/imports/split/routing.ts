/** Decides for each table of the source how its rows find their tenant. No I/O. */
import { ApiError } from '../../../shared/errors.js';
import { columnType, type ForeignKey, type Table } from './tables.js';

export interface RoutedTable extends Table {
  /** `direct` has a column with the routing value, `related` leads to such a table, `reference` is copied to all. */
  routing: 'direct' | 'related' | 'reference';
  /** Of a direct table. */
  routingColumn?: string;
  /** Of a related table: its foreign keys that lead to a tenant. */
  paths: (ForeignKey & { table: RoutedTable })[];
}

export function routeTables(tables: Table[], field: string): RoutedTable[] {
  const routed = tables.map((table): RoutedTable => {
    const routingColumn = findColumn(table, field);
    return { ...table, routing: routingColumn ? 'direct' : 'reference', routingColumn, paths: [] };
  });
  const holders = routed.filter(({ routing }) => routing === 'direct');
  if (holders.length === 0) throw noSuchField(tables, field);
  for (const table of routed) {
    // The list of tenants must not count as a reference table, or each would get the others' rows.
    table.routingColumn ??= keyOfTenantList(table, holders, field);
    if (table.routingColumn) table.routing = 'direct';
  }
  const reached = routed.filter(({ routing }) => routing === 'direct');
  for (const parent of reached) {
    for (const child of routed) {
      const links = child.routing === 'direct' ? [] : child.links.filter((link) => link.parent === parent.sql);
      child.paths.push(...links.map((link) => ({ ...link, table: parent })));
      if (links.length > 0 && child.routing === 'reference') {
        child.routing = 'related';
        reached.push(child);
      }
    }
  }
  return routed;
}

function findColumn({ columns }: Table, field: string): string | undefined {
  const exact = columns.find(({ name }) => name === field);
  return (exact ?? columns.find(({ name }) => name.toLowerCase() === field.toLowerCase()))?.name;
}

/** The column that the routing field refers to: by a foreign key, or as `company_id` does to `companies`. */
function keyOfTenantList(table: Table, holders: RoutedTable[], field: string): string | undefined {
  for (const { links, routingColumn = '' } of holders) {
    const link = links.find(({ parent, columns }) => parent === table.sql && columns.includes(routingColumn));
    if (link) return link.parentColumns[link.columns.indexOf(routingColumn)];
  }
  const noun = field.toLowerCase().replace(/_?id$/, '');
  const spellings = [noun, `${noun}s`, `${noun}es`, noun.replace(/y$/, 'ies')];
  const [key, ...more] = table.primaryKey;
  if (more.length > 0 || !spellings.includes(table.name.toLowerCase().replace(/^.*\./, ''))) return undefined;
  const kind = typeKind(table, key);
  return holders.some((holder) => typeKind(holder, holder.routingColumn) === kind) ? key : undefined;
}

function typeKind(table: Table, column: string | undefined): string {
  return columnType(table, column)
    .replace(/^(tiny|small|medium|big)?int$/, 'integer')
    .replace(/^(var)?char.*/, 'text');
}

function noSuchField(tables: Table[], field: string): ApiError {
  const columns = new Set(tables.flatMap((table) => table.columns.map(({ name }) => name)));
  const likely = [...columns].filter((name) => /tenant|.(_id|Id)$/.test(name)).slice(0, 10);
  const wayOut = `name the column that tells tenants apart${likely.length > 0 ? `, such as ${likely.join(', ')}` : ''}`;
  return new ApiError('bad_request', `No table of the source has the routing field "${field}"; ${wayOut}.`);
}
