import { Lexer, type Token } from '../../../../../shared/engines/postgres/sql/lexer.js';

export interface Word {
  token: Token;
  /** A bare word in lower case, a quoted name without its quotes, and anything else as it was written. */
  text: string;
  /** How many parentheses are open around it. */
  depth: number;
  /** Byte offsets. */
  start: number;
  end: number;
}

/** Captured statements can be larger than the parser accepts, and PostgreSQL has already found them valid. */
export function* wordsOf(sql: string, standardStrings = true): Generator<Word> {
  const bytes = Buffer.from(sql);
  const lexer = new Lexer(bytes, 0, bytes.length, standardStrings);
  let depth = 0;
  while (lexer.next() !== 'end') {
    const { token, start, end } = lexer;
    let text = bytes.toString('utf8', start, end);
    if (token === 'word') text = text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
    if (token === 'quoted') text = text.slice(1, -1).replaceAll('""', '"');
    if (token === ')') depth--;
    yield { token, text, depth, start, end };
    if (token === '(') depth++;
  }
}

/** A statement's words outside parentheses, for matching its form. Each quoted name or value is a `?`. */
export function outline(sql: string, standardStrings = true): string {
  const words: string[] = [];
  for (const { token, text, depth } of wordsOf(sql, standardStrings)) {
    if (depth === 0 && token !== '(' && token !== ')')
      words.push(token === 'quoted' || token === 'string' ? '?' : text);
  }
  return words.join(' ');
}

/** The same SQL, with each word for which `replace` gives a text replaced by it. */
export function replaceWords(sql: string, replace: (word: Word) => string | undefined, standardStrings = true): string {
  const bytes = Buffer.from(sql);
  let result = '';
  let copied = 0;
  for (const word of wordsOf(sql, standardStrings)) {
    const text = replace(word);
    if (text === undefined) continue;
    result += bytes.toString('utf8', copied, word.start) + text;
    copied = word.end;
  }
  return result + bytes.toString('utf8', copied);
}

/** The last part of a qualified name, without its quotes. */
export function lastName(identity: string): string {
  return [...wordsOf(identity)].at(-1)?.text ?? '';
}

/** Keywords too. */
export function namesIn(sql: string): string[] {
  return [...wordsOf(sql)].filter(({ token }) => token === 'word' || token === 'quoted').map(({ text }) => text);
}
