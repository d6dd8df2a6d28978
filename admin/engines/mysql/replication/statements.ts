/** What a statement in the binary log means for a database that is being moved. Its own text is never run. */
import { DEFAULT_DIALECT } from '../../../../shared/engines/mysql/sql/dialect.js';
import { type Token, tokenize } from '../../../../shared/engines/mysql/sql/tokens.js';
import type { LoggedStatement } from '../binlog/events.js';
import { SchemaChanged } from '../dumps/snapshot.js';
import { quoteName } from '../quote.js';

/** These change neither rows nor definitions. */
const HARMLESS = /^(begin|commit|analyze|optimize|repair|flush|grant|revoke|(create|alter|drop) (user|temporary))\b/;

/** The statements that do the same on the target, which is in a transaction before and after. Throws for a change of schema. */
export function repeatOnTarget({ database, sql, ansiQuotes }: LoggedStatement, moving: string): string[] {
  if (sql === 'BEGIN' || sql === 'COMMIT' || (database !== moving && !sql.includes(moving))) return [];
  const tokens = tokenize(sql, { ...DEFAULT_DIALECT, ansiQuotes }).filter(({ type }) => type !== 'hint');
  const [first, second] = tokens;
  if (HARMLESS.test(`${first?.word} ${second?.word}`)) return [];
  if (first?.word === 'truncate') {
    const [name, dot, table] = tokens.slice(second?.word === 'table' ? 2 : 1);
    const [owner, own] = dot?.text === '.' ? [name?.value, table] : [database, name];
    return owner === moving && own ? [`TRUNCATE TABLE ${quoteName(own.value)}`, 'BEGIN'] : [];
  }
  // The server words these itself. It logs a rollback only where a table without transactions was written too.
  const savepoint = quoteName(tokens.at(-1)?.value ?? '');
  if (first?.word === 'savepoint') return database === moving ? [`SAVEPOINT ${savepoint}`] : [];
  if (first?.word === 'rollback' && second?.word === 'to')
    return database === moving ? [`ROLLBACK TO ${savepoint}`] : [];
  if (database === moving || namesDatabase(tokens, moving)) throw new SchemaChanged();
  return [];
}

function namesDatabase(tokens: Token[], name: string): boolean {
  return tokens.some(
    ({ type, value }, index) => type !== 'string' && value === name && tokens[index + 1]?.text === '.',
  );
}
