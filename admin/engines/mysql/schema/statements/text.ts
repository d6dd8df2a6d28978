import type { SessionSettings } from '../../../../../shared/catalog/tables/blueprints.js';
import { isName } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { type Dialect, dialectOf } from '../../../../../shared/engines/mysql/sql/dialect.js';
import { type Token, tokenize } from '../../../../../shared/engines/mysql/sql/tokens.js';

const NAMES_DATABASE = /^(\w+_schema|schema_name)$/i;

export function dialectFor({ sql_mode = '' }: SessionSettings): Dialect {
  return dialectOf(sql_mode);
}

export function tokensOf(statement: string, settings: SessionSettings = {}): Token[] {
  return tokenize(statement, dialectFor(settings));
}

/** Without comments, and with one space wherever there was any. */
export function textOf(tokens: Token[]): string {
  return tokens
    .map(({ text, start }, at) => (at > 0 && start > (tokens[at - 1] as Token).end ? ` ${text}` : text))
    .join('');
}

/** In lower case, with keywords, and with variables. */
export function namesOf(tokens: Token[]): string[] {
  return tokens.flatMap((token) => {
    if (token.type === 'variable') return `@${token.value.toLowerCase()}`;
    return isName(token) ? token.value.toLowerCase() : [];
  });
}

/** A statement that ran in `database`, as it can run in any: without that name, and without a definer. */
export function portable(statement: string, database: string, settings: SessionSettings = {}): string {
  const tokens = tokensOf(statement, settings);
  const defines = /^(create|alter)$/.test(tokens[0]?.word ?? '') && tokens[1]?.word !== 'table';
  let text = '';
  let from = 0;
  const replace = (first: number, last: number, by = ''): void => {
    text += statement.slice(from, tokens[first]?.start) + by;
    from = tokens[last]?.end ?? statement.length;
    if (!by && statement[from] === ' ') from++;
  };
  for (const [at, token] of tokens.entries()) {
    const [before, next] = [tokens[at - 1], tokens[at + 1]];
    if (defines && at <= 6 && token.word === 'definer' && next?.type === '=') {
      const behind = tokens[at + 3]?.type;
      replace(at, at + (behind === '(' ? 4 : behind === 'variable' ? 3 : 2));
    } else if (token.value !== database || token.start < from || before?.type === '.') continue;
    else if (isName(token) && next?.type === '.') replace(at, at + 1);
    else if (isName(token) && at === 2 && /^(database|schema)$/.test(before?.word ?? '')) replace(at, at);
    else if (token.type === 'string' && before?.type === '=' && NAMES_DATABASE.test(tokens[at - 2]?.value ?? '')) {
      replace(at, at, 'database()');
    }
  }
  return (text + statement.slice(from)).trim();
}
