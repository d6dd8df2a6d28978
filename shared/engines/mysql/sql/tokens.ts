import { DEFAULT_DIALECT, type Dialect } from './dialect.js';
import { Lexer, type TokenType } from './lexer.js';

export interface Token {
  type: TokenType;
  /** As written: `sql.slice(start, end)`. */
  text: string;
  /** Without quotes, escapes or a variable's `@`. */
  value: string;
  /** A word in lower case; '' for any other token. */
  word: string;
  start: number;
  end: number;
}

/** All of a text's tokens, for code that is off the hot path. Comments, and the marks of version comments, are left out. */
export function tokenize(sql: string, dialect: Dialect = DEFAULT_DIALECT): Token[] {
  const lexer = new Lexer(Buffer.from(sql), dialect);
  const indexAt = indexCounter(lexer.bytes);
  const tokens: Token[] = [];
  while (lexer.next() !== 'end') {
    const [start, end] = [indexAt(lexer.start), indexAt(lexer.end)];
    tokens.push({ type: lexer.type, text: sql.slice(start, end), value: lexer.value(), word: lexer.word, start, end });
  }
  return tokens;
}

/** Turns rising offsets in UTF-8 bytes into indexes of their string. */
export function indexCounter(bytes: Buffer): (offset: number) => number {
  let counted = 0;
  let index = 0;
  return (offset) => {
    index += bytes.toString('utf8', counted, offset).length;
    counted = offset;
    return index;
  };
}
