import type { Connection } from 'mysql2/promise';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { closing, splitAtCommas } from '../../../../shared/engines/mysql/capture/mentions.js';
import type { Token } from '../../../../shared/engines/mysql/sql/tokens.js';
import { WORKSPACE_LOCK_WAIT_MS } from '../../../blueprints/stepwise/scratch.js';
import type { Table } from '../../../engine/tables.js';
import type { Services } from '../../../services.js';
import { rows, withDatabase } from '../servers/connections.js';
import { boundLockWaits } from './apply/apply.js';
import { partsOf } from './apply/rows.js';
import { type Part, readShape, type Shape } from './shape/shape.js';
import { defaultOf } from './statements/outline.js';
import { textOf, tokensOf } from './statements/text.js';

function withShape<Result>(
  services: Services,
  database: PlacedDatabase,
  work: (shape: Shape, connection: Connection) => Result | Promise<Result>,
): Promise<Result> {
  return withDatabase(services, database, 'owner', async (connection) => {
    await boundLockWaits(connection, WORKSPACE_LOCK_WAIT_MS);
    return work(await readShape(connection), connection);
  });
}

export function readStatements(services: Services, database: PlacedDatabase): Promise<string[]> {
  return withShape(services, database, ({ details }) => {
    const parts = [...details.values()].filter(({ sort }) => !/^(database|column|index|constraint)$/.test(sort));
    const ordered = new Set<Part>();
    const seen = new Set<Part>();
    // A table follows those that its foreign keys name, and a view those that it reads.
    const place = (part: Part): void => {
      if (seen.has(part)) return;
      seen.add(part);
      const tokens = tokensOf(part.sql, part.settings);
      const named = tokens.filter((_, at) => part.sort === 'view' || tokens[at - 1]?.word === 'references');
      const needed = named.flatMap(({ value }) => details.get(`${part.sort} ${value}`) ?? []);
      needed.forEach(place);
      ordered.add(part);
    };
    parts.forEach(place);
    return [...ordered].map(({ sql }) => sql);
  });
}

const COLUMNS = `SELECT TABLE_NAME AS tableName, COLUMN_NAME AS name, COLUMN_TYPE AS type, IS_NULLABLE = 'YES' AS nullable,
  EXTRA LIKE '%auto_increment%' AS counts FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = DATABASE()`;

interface ColumnRow {
  tableName: string;
  name: string;
  type: string;
  nullable: number;
  counts: number;
}

export function readTables(services: Services, database: PlacedDatabase): Promise<Table[]> {
  return withShape(services, database, async (shape, connection) => {
    const found = await rows<ColumnRow>(connection, COLUMNS);
    const columns = new Map(found.map((column) => [`${column.tableName}.${column.name}`, column]));
    return partsOf(shape, 'table').map(({ name: table }): Table => {
      const indexes = partsOf(shape, 'index', table).map(({ name, sql }) => ({
        name,
        columns: listAfter(tokensOf(sql), 'key').map((item) =>
          item[0]?.type === 'quoted' ? item[0].value : textOf(item),
        ),
        unique: /^(PRIMARY|UNIQUE) /.test(sql),
        definition: sql,
      }));
      const constraints = partsOf(shape, 'constraint', table).map(({ sql }) => tokensOf(sql).slice(2));
      const describe = ({ name, sql }: Part): Table['columns'][number] => {
        const tokens = tokensOf(sql);
        const { type = '', nullable, counts } = columns.get(`${table}.${name}`) ?? {};
        const isOnlyIn = (list: Token[]): boolean => {
          const names = list.filter((token) => token.type === 'quoted');
          return names.length > 0 && names.every(({ value }) => value === name);
        };
        const checks = constraints.map((line) => listAfter(line, 'check').flat()).filter(isOnlyIn);
        const key = constraints.find((line) => isOnlyIn(listAfter(line, 'foreign').flat()));
        return {
          name,
          type,
          nullable: Boolean(nullable),
          default: defaultOf(tokens),
          primary_key: indexes.some((index) => index.name === 'PRIMARY' && index.columns.includes(name)),
          auto_increment: Boolean(counts),
          generated: textOf(listAfter(tokens, 'generated').flat()) || null,
          check: checks.map(textOf).join(' AND ') || null,
          references: key ? referenceOf(key, database.name) : null,
        };
      };
      return { name: table, schema: database.name, columns: partsOf(shape, 'column', table).map(describe), indexes };
    });
  });
}

/** The items in the first parentheses behind a keyword. */
function listAfter(tokens: Token[], keyword: string): Token[][] {
  const from = tokens.findIndex(({ word }) => word === keyword);
  const open = tokens.findIndex(({ type }, at) => at > from && type === '(');
  return from < 0 ? [] : splitAtCommas(tokens.slice(open + 1, closing(tokens, open)));
}

function referenceOf(key: Token[], schema: string): Table['columns'][number]['references'] {
  const words = key.map(({ word }) => word).join(' ');
  const action = (event: string): string =>
    RegExp(`on ${event} (cascade|restrict|set \\w+)`).exec(words)?.[1] ?? 'no action';
  return {
    schema,
    table: key[key.findIndex(({ word }) => word === 'references') + 1]?.value ?? '',
    column: listAfter(key, 'references')[0]?.[0]?.value ?? '',
    on_delete: action('delete'),
    on_update: action('update'),
  };
}
