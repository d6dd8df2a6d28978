import pg from 'pg';
import { Lexer } from '../../../../../shared/engines/postgres/sql/lexer.js';
import { splitStatements } from '../../../../../shared/engines/postgres/sql/split.js';
import { replaceWords } from '../statements/words.js';

/** What PostgreSQL's error context says of how an event came about. */
export interface CallContext {
  /** Set when a function or block ran the statement. */
  nested?: {
    /** The SQL that it ran, which after EXECUTE may be several statements. */
    sql: string;
    /** The function that the client called. A DO block has none. */
    caller: string | undefined;
  };
  /** The message's parameters, as SQL literals. */
  parameters: string[];
}

const PARAMETERS = /(?:^|\n)(?:unnamed portal|portal "[^\n]*") with parameters: (?=\$1 = )/;
const SQL_FRAME = 'SQL statement "';
const OUTERMOST_FUNCTION =
  /(?:^|\n)(?:PL\/pgSQL function (?:[^\n(]*\.)?"?([^\n("]+)"?\(|SQL function "([^\n]+)" )[^\n]*$/;

/** `functionBody` is the source of the innermost function if that is written in SQL, whose frames show no text. */
export function readContext(context: string, functionBody: string | undefined): CallContext {
  const found = PARAMETERS.exec(context);
  const frames = context.slice(0, found?.index);
  const parameters = found ? readParameters(context.slice(found.index + found[0].length)) : [];
  if (!frames) return { parameters };
  const [, plpgsqlName, sqlName] = OUTERMOST_FUNCTION.exec(frames) ?? [];
  const number = /^SQL function "[^\n]*" statement (\d+)/.exec(frames)?.[1];
  const sql = number ? splitStatements(functionBody ?? '')[Number(number) - 1]?.text : innermostSql(frames);
  return { nested: { sql: sql ?? '', caller: plpgsqlName ?? sqlName }, parameters };
}

/** The text is not escaped, so it ends at the first closing quote that lies outside its own strings. */
function innermostSql(frames: string): string | undefined {
  if (!frames.startsWith(SQL_FRAME)) return undefined;
  for (const { index } of frames.matchAll(/"\nPL\/pgSQL function /g)) {
    const sql = frames.slice(SQL_FRAME.length, index);
    const lexer = new Lexer(Buffer.from(sql));
    while (lexer.next() !== 'end');
    if (!lexer.unterminated) return sql;
  }
  return undefined;
}

function readParameters(list: string): string[] {
  const bytes = Buffer.from(list);
  const lexer = new Lexer(bytes);
  const literals: string[] = [];
  while (lexer.next() !== 'end') {
    if (lexer.token === 'word') literals.push('NULL');
    if (lexer.token !== 'string') continue;
    const value = bytes.toString('utf8', lexer.start + 1, lexer.end - 1).replaceAll("''", "'");
    literals.push(pg.escapeLiteral(value).trim());
  }
  return literals;
}

export function withParameters(sql: string, literals: (string | undefined)[], standardStrings: boolean): string {
  if (literals.length === 0) return sql;
  return replaceWords(
    sql,
    ({ token, text }) => (token === 'parameter' ? literals[Number(text.slice(1)) - 1] : undefined),
    standardStrings,
  );
}
