import { createHash } from 'node:crypto';
import { setImmediate as letOthersRun } from 'node:timers/promises';
import { ApiError } from '../../../shared/errors.js';
import type { ColumnFields, IndexFields, ReferenceFields, TableFields } from '../table-fields.js';
import type { Step } from './steps.js';

const INDEX_STATEMENT = /^create\s+(\w+\s+)?index\s/i;

export type TableName = Pick<TableFields, 'schema' | 'name'>;

/** Where the engines' SQL differs. Types, expressions and definitions are users' SQL, and must be only what they claim. */
export interface TableDialect {
  quote(name: string): string;
  qualified(table: TableName): string;
  createSchemas(names: string[]): string[];
  /** Undefined if the text is anything more or less than a type. */
  typeSql(given: string): Promise<string | undefined>;
  isOneExpression(text: string): Promise<boolean>;
  /** Undefined if the definition is anything but one index on that table. */
  indexStatement(table: TableFields, definition: string): Promise<string | undefined>;
  /** The clause for a column's default or counter. */
  valueSource(column: ColumnFields, type: string): Promise<string | undefined>;
  /** An engine has them as a clause of the definition, or as statements after it. */
  comments: { clause?(text: string): string; statements?(table: TableFields): string[] };
}

/** The statements that make JSON tables. Foreign keys come last, so that tables may stand in any order. */
export async function tableStatements(dialect: TableDialect, tables: TableFields[]): Promise<Step[]> {
  const schemas = new Set(tables.flatMap(({ schema }) => (schema && schema !== 'public' ? schema : [])));
  const statements = dialect.createSchemas([...schemas]);
  const nameFor = namer();
  for (const table of tables) {
    statements.push(await createTable(dialect, table), ...(dialect.comments.statements?.(table) ?? []));
    for (const index of indexesOf(table)) {
      if (!index.primary) statements.push(await createIndex(dialect, table, index, nameFor));
    }
    await letOthersRun();
  }
  const keys = new Map(tables.map((table) => [dialect.qualified(table), primaryKeyOf(table)]));
  for (const table of tables) {
    statements.push(...table.columns.flatMap((column) => foreignKey(dialect, table, column, keys, nameFor)));
  }
  return [...statements.map((text) => ({ text })), ...tables.flatMap(ignoredFields)];
}

function ignoredFields(table: TableFields): Step[] {
  const references = table.columns.flatMap(({ references }) => (typeof references === 'object' && references) || []);
  const keys = new Set(
    [table, ...table.columns, ...references, ...indexesOf(table)].flatMap(({ ignored }) => ignored ?? []),
  );
  const skip = 'These fields are not known, and have no effect; check their spelling.';
  return keys.size > 0 ? [{ text: `Fields in table "${table.name}": ${[...keys].join(', ')}`, skip }] : [];
}

async function createTable(dialect: TableDialect, table: TableFields): Promise<string> {
  const lines: string[] = [];
  for (const column of table.columns) lines.push(await defineColumn(dialect, table, column));
  const key = primaryKeyOf(table);
  if (key.length > 0) lines.push(`PRIMARY KEY (${key.map(dialect.quote).join(', ')})`);
  return [`CREATE TABLE ${dialect.qualified(table)} (\n  ${lines.join(',\n  ')}\n)`, ...comment(dialect, table)].join(
    ' ',
  );
}

function primaryKeyOf(table: TableFields): string[] {
  const flagged = table.columns.filter((column) => column.primary_key ?? column.primary).map(({ name }) => name);
  return [table.primary_key ?? indexesOf(table).find(({ primary }) => primary)?.columns ?? flagged].flat();
}

async function defineColumn(dialect: TableDialect, table: TableFields, column: ColumnFields): Promise<string> {
  const where = `Column "${column.name}" of table "${table.name}"`;
  const type = await dialect.typeSql(column.type);
  if (!type) throw invalid(`${where} has an invalid type; give only a type, such as text or numeric(10,2)`);
  for (const field of ['check', 'generated'] as const) {
    if (column[field] && !(await dialect.isOneExpression(column[field])))
      throw invalid(`${where}: ${field} must be one SQL expression`);
  }
  const parts = [
    dialect.quote(column.name),
    type,
    column.generated ? `GENERATED ALWAYS AS (${column.generated}) STORED` : await dialect.valueSource(column, type),
    (column.nullable === false || column.not_null || column.required) && 'NOT NULL',
    column.unique && 'UNIQUE',
    ...comment(dialect, column),
    column.check && `CHECK (${column.check})`,
  ];
  return parts.filter(Boolean).join(' ');
}

function comment({ comments }: TableDialect, described: TableFields | ColumnFields): string[] {
  const text = described.comment ?? described.description;
  return text && comments.clause ? [comments.clause(text)] : [];
}

function indexesOf(table: TableFields): IndexFields[] {
  return (table.indexes ?? []).map((index) => {
    if (typeof index === 'string') return INDEX_STATEMENT.test(index) ? { definition: index } : { columns: [index] };
    if (Array.isArray(index)) return { columns: index };
    if (!(index.definition && index.unique && /_pkey$|^PRIMARY$/.test(index.name ?? ''))) return index;
    // A primary key as a database describes it. Only this tells the order of its columns.
    return { primary: true, columns: index.columns?.map((name) => name.replace(/^"|"$/g, '').replaceAll('""', '"')) };
  });
}

async function createIndex(
  { quote, qualified, indexStatement }: TableDialect,
  table: TableFields,
  index: IndexFields,
  nameFor: Namer,
): Promise<string> {
  const { definition, columns, unique } = index;
  if (definition) {
    const statement = await indexStatement(table, definition);
    if (statement) return statement;
    throw invalid(`An index definition of table "${table.name}" is not one CREATE INDEX statement on that table`);
  }
  if (!columns?.length) throw invalid(`An index of table "${table.name}" has no columns; list them`);
  const name = quote(index.name ?? nameFor([table.name, ...columns, unique ? 'key' : 'idx']));
  return `CREATE ${unique ? 'UNIQUE ' : ''}INDEX ${name} ON ${qualified(table)} (${columns.map(quote).join(', ')})`;
}

function foreignKey(
  { quote, qualified }: TableDialect,
  table: TableFields,
  column: ColumnFields,
  primaryKeys: Map<string, string[]>,
  nameFor: Namer,
): string[] {
  if (!column.references) return [];
  const target = typeof column.references === 'string' ? readReference(column.references) : column.references;
  const parent = qualified({ schema: target.schema, name: target.table });
  const key = target.column ? [target.column] : primaryKeys.get(parent);
  const onDelete = target.on_delete ?? column.on_delete;
  const parts = [
    `ALTER TABLE ${qualified(table)} ADD CONSTRAINT ${quote(nameFor([table.name, column.name, 'fkey']))}`,
    `FOREIGN KEY (${quote(column.name)}) REFERENCES ${parent}`,
    key?.length && `(${key.map(quote).join(', ')})`,
    onDelete && `ON DELETE ${onDelete.toUpperCase()}`,
    target.on_update && `ON UPDATE ${target.on_update.toUpperCase()}`,
  ];
  return [parts.filter(Boolean).join(' ')];
}

/** `users`, `users.id`, `users(id)`, `auth.users.id` or `auth.users(id)`. */
function readReference(text: string): ReferenceFields {
  const parts = text
    .replace(/\(([^()]*)\)$/, '.$1')
    .split('.')
    .map((part) => part.trim());
  if (parts.length === 1) return { table: text };
  return { column: parts.pop(), table: parts.pop() ?? '', schema: parts.join('.') };
}

type Namer = (parts: string[]) => string;

/** The same parts give the same name, so that a second import finds its work done. Other parts never do. */
function namer(): Namer {
  const meanings = new Map<string, string>();
  return (parts) => {
    const [name, meaning] = [parts.join('_'), JSON.stringify(parts)];
    if (!meanings.has(name)) meanings.set(name, meaning);
    if (meanings.get(name) === meaning && Buffer.byteLength(name) <= 63) return name;
    return `${name.replace(/\W/g, '').slice(0, 54)}_${createHash('sha256').update(meaning).digest('hex').slice(0, 8)}`;
  };
}

function invalid(fault: string): ApiError {
  return new ApiError('bad_request', `${fault}.`);
}
