/** Types and defaults in JSON tables are pieces of SQL. Each is proved to be only that before it joins a statement. */
import { closing, splitAtCommas } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { statementKind } from '../../../../../shared/engines/mysql/sql/kinds.js';
import { type Token, tokenize } from '../../../../../shared/engines/mysql/sql/tokens.js';
import { ApiError } from '../../../../../shared/errors.js';
import type { TableDialect } from '../../../../imports/schema/table-statements.js';
import type { ColumnFields, TableFields } from '../../../../imports/table-fields.js';
import { quoteName, quoteText } from '../../quote.js';
import { outlineOf } from '../../schema/statements/outline.js';
import { TAKES_NO_LITERAL_DEFAULT } from './modernize.js';

/** What other tools call types that MySQL knows under another name. */
const TYPE_ALIASES = new Map(
  Object.entries({
    string: 'varchar(255)',
    varchar: 'varchar(255)',
    number: 'decimal(65,30)',
    long: 'bigint',
    bigserial: 'bigint AUTO_INCREMENT',
    uuid: 'char(36)',
    timestamptz: 'timestamp(6)',
    binary: 'longblob',
    bytea: 'longblob',
    object: 'json',
    jsonb: 'json',
  }),
);
/** For an outline in which a number stands as 0 and a string as '. */
const TYPE =
  /^[a-z]\w*( (precision|varying))?( \( [0']( , [0'])* \))?( (unsigned|signed|zerofill|binary|(character set|charset|collate) \w+|srid 0))*$/;
const TIME_NOW = /^(current_timestamp(\(\d?\))?|now\(\d?\))$/i;

export const tableDialect: TableDialect = {
  quote: quoteName,
  qualified: ({ name }) => quoteName(name),
  createSchemas(names): string[] {
    // GET /workspaces/{id}/schema gives the database's name as each table's schema.
    if (names.length <= 1) return [];
    throw new ApiError(
      'bad_request',
      'A MySQL database has no schemas; leave out "schema", and give tables distinct names.',
    );
  },
  async typeSql(given): Promise<string | undefined> {
    const shapes = tokensInPlace(given)?.map(
      ({ type, word }) => word || { number: '0', string: "'" }[type as string] || type,
    );
    return TYPE_ALIASES.get(given.toLowerCase()) ?? (TYPE.test(shapes?.join(' ') ?? '') ? given : undefined);
  },
  isOneExpression: async (text) => tokensInPlace(text) !== undefined,
  indexStatement: async (table, definition) => indexStatement(table, definition),
  valueSource: async (column, type) => valueSource(column, type),
  comments: { clause: (text) => `COMMENT ${quoteText(text)}` },
};

function indexStatement({ name }: TableFields, definition: string): string | undefined {
  const tokens = tokensInPlace(definition);
  if (!tokens || splitAtCommas(tokens).length > 1) return undefined;
  // As SHOW CREATE TABLE has it.
  if (/^((unique|fulltext|spatial)\s+)?(key|index)\s/i.test(definition))
    return `ALTER TABLE ${quoteName(name)} ADD ${definition}`;
  return statementKind(definition).kind === 'CREATE INDEX' && outlineOf(definition).name === name
    ? definition
    : undefined;
}

function valueSource({ auto_increment, default: given }: ColumnFields, type: string): string | undefined {
  if (auto_increment) return /^serial$|auto_increment/i.test(type) ? undefined : 'AUTO_INCREMENT';
  return given == null ? undefined : `DEFAULT ${defaultSql(given, type)}`;
}

/** A quoted string, a call or an expression in parentheses is SQL. Any other text is the value itself. */
function defaultSql(given: unknown, type: string): string {
  const literal = (sql: string): string => (TAKES_NO_LITERAL_DEFAULT.test(type) ? `(${sql})` : sql);
  if (typeof given !== 'string') {
    const json = JSON.stringify(given);
    return literal(typeof given === 'object' || /^json/i.test(type) ? quoteText(json) : json);
  }
  const text = given.trim();
  if (/^null$/i.test(text)) return 'NULL';
  // Its digits must be those of the column.
  if (TIME_NOW.test(text) && /^(datetime|timestamp)/i.test(type))
    return `CURRENT_TIMESTAMP${/\(\d\)/.exec(type)?.[0] ?? ''}`;
  const tokens = tokensInPlace(text) ?? [];
  const open = /^\w+\(/.test(text) ? 1 : 0;
  const isEnclosed = tokens[open]?.type === '(' && closing(tokens, open) === tokens.length - 1;
  if (isEnclosed || /^current_(date|time|timestamp)$/i.test(text)) return `(${text})`;
  return literal(tokens.length <= 2 && /^(b|x|_\w+)?'.*'$/is.test(text) && tokens.length > 0 ? text : quoteText(given));
}

/** Undefined if it closes a parenthesis that it did not open, or has a comment or open string to swallow what follows. */
function tokensInPlace(fragment: string): Token[] | undefined {
  const text = `${fragment} ;`;
  const tokens = tokenize(text);
  const hasComment = tokens.some(({ start }, at) => text.slice(tokens[at - 1]?.end ?? 0, start).trim());
  if (hasComment || tokens.pop()?.type !== ';') return undefined;
  let depth = 0;
  for (const { type } of tokens) {
    if (type === '(') depth++;
    if (type === ';' || (type === ')' && --depth < 0)) return undefined;
  }
  return depth === 0 ? tokens : undefined;
}
