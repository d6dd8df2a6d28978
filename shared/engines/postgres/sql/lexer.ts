import { hashByte, keywordAt } from './keywords.js';

/** Operators come one character at a time, as `other`: nothing here needs to tell them apart. */
export type Token =
  'end' | 'word' | 'quoted' | 'string' | 'number' | 'parameter' | 'other' | '(' | ')' | ';' | ',' | '.';

const code = (character: string): number => character.charCodeAt(0);
const QUOTE = code("'");
const DOUBLE_QUOTE = code('"');
const BACKSLASH = code('\\');
const DOLLAR = code('$');
const DASH = code('-');
const PLUS = code('+');
const SLASH = code('/');
const STAR = code('*');
const DOT = code('.');
const AMPERSAND = code('&');
const LINE_FEED = code('\n');
const RETURN = code('\r');
const UNDERSCORE = code('_');
const LOWER_E = code('e');

const SPACE = 1;
const LETTER = 2;
const DIGIT = 4;
const IN_WORD = 8;
const CLASSES = Uint8Array.from({ length: 256 }, (_, byte) => {
  const character = String.fromCharCode(byte);
  if (byte >= 0x80 || /[A-Za-z_]/.test(character)) return LETTER | IN_WORD;
  if (/\d/.test(character)) return DIGIT | IN_WORD;
  if (/[ \t\n\r\f\v]/.test(character)) return SPACE;
  return character === '$' ? IN_WORD : 0;
});
const SYMBOLS = Array.from(
  { length: 256 },
  (_, byte): Token => (['(', ')', ';', ',', '.'] as const).find((symbol) => code(symbol) === byte) ?? 'other',
);
/** A native search costs more to start than a loop takes over this many bytes. */
const SHORT_RUN = 48;

/**
 * Cuts SQL into tokens where PostgreSQL's own lexer does, in any encoding whose ASCII bytes stand only for themselves.
 * It works in place and allocates nothing. The fields describe the token that `next` returned last.
 */
export class Lexer {
  token: Token = 'other';
  /** For a word listed in `keywords.ts`, that word in lower case; else ''. */
  keyword = '';
  start: number;
  end: number;
  /** The text ended inside a string, a quoted name or a comment, so PostgreSQL rejects all of it. */
  unterminated = false;
  /** Some string so far would end elsewhere under the other value of `standard_conforming_strings`. */
  dependsOnStringSyntax = false;

  constructor(
    readonly bytes: Buffer,
    from = 0,
    private readonly limit = bytes.length,
    private readonly standardStrings = true,
  ) {
    this.start = from;
    this.end = from;
  }

  next(): Token {
    this.keyword = '';
    this.start = this.#skipBlanks(this.end);
    this.token = this.#read(this.start);
    return this.token;
  }

  #read(at: number): Token {
    if (at >= this.limit) return this.#finish('end', this.limit);
    const byte = this.bytes[at] as number;
    if (this.#is(at, LETTER)) return this.#word(at);
    if (this.#is(at, DIGIT) || (byte === DOT && this.#is(at + 1, DIGIT))) return this.#number(at);
    if (byte === QUOTE) return this.#string(at, !this.standardStrings, true);
    if (byte === DOUBLE_QUOTE) return this.#quotedName(at);
    if (byte === DOLLAR) return this.#dollar(at);
    return this.#finish(SYMBOLS[byte] as Token, at + 1);
  }

  #word(start: number): Token {
    const { bytes, limit } = this;
    let hash = 0;
    let at = start;
    for (; at < limit; at++) {
      const byte = bytes[at] as number;
      if (((CLASSES[byte] as number) & IN_WORD) === 0) break;
      hash = hashByte(hash, byte);
    }
    const prefixed = at === start + 1 ? this.#prefixed(at, String.fromCharCode(hash)) : undefined;
    if (prefixed) return prefixed;
    this.keyword = keywordAt(bytes, start, at, hash);
    return this.#finish('word', at);
  }

  /** `E'…'`, `B'…'`, `X'…'`, `N'…'`, `U&'…'` and `U&"…"`. */
  #prefixed(at: number, letter: string): Token | undefined {
    if (this.#byte(at) === QUOTE) {
      if (letter === 'n') return this.#string(at, !this.standardStrings, true);
      if (letter === 'e' || letter === 'b' || letter === 'x') return this.#string(at, letter === 'e', false);
    } else if (letter === 'u' && this.#byte(at) === AMPERSAND) {
      if (this.#byte(at + 1) === QUOTE) return this.#string(at + 1, false, false);
      if (this.#byte(at + 1) === DOUBLE_QUOTE) return this.#quotedName(at + 1);
    }
    return undefined;
  }

  /** Letters that touch a number belong to it (`0x1F`, `1_000`), or PostgreSQL rejects the text. */
  #number(start: number): Token {
    let at = start;
    // Only decimal digits take a fraction: after `1e1` or `0x1`, a dot is a token of its own.
    while (this.#is(at, DIGIT) || this.#byte(at) === UNDERSCORE) at++;
    if (this.#byte(at) === DOT) at++;
    while (this.#is(at, DIGIT | LETTER)) at++;
    const signed = this.#byte(at) === DASH || this.#byte(at) === PLUS;
    if (signed && (this.#byte(at - 1) | 0x20) === LOWER_E && this.#is(at + 1, DIGIT)) {
      do at++;
      while (this.#is(at, DIGIT | LETTER));
    }
    return this.#finish('number', at);
  }

  #string(opening: number, escapes: boolean, followsSetting: boolean): Token {
    let at = opening + 1;
    for (;;) {
      const quote = this.#find(QUOTE, at);
      if (quote < 0) return this.#runOut('string');
      let backslashes = 0;
      while (quote - backslashes > at && this.bytes[quote - backslashes - 1] === BACKSLASH) backslashes++;
      at = quote + 1;
      if (backslashes % 2 === 1) {
        if (followsSetting) this.dependsOnStringSyntax = true;
        if (escapes) continue;
      }
      const resumed = this.#byte(at) === QUOTE ? at : this.#continuation(at);
      if (resumed < 0) return this.#finish('string', at);
      at = resumed + 1;
    }
  }

  /** A string goes on, in the same syntax, at a quote that follows a line break. Gives that quote's place, or -1. */
  #continuation(from: number): number {
    let brokeLine = false;
    for (let at = from; ; ) {
      const byte = this.#byte(at);
      if (byte === LINE_FEED || byte === RETURN) brokeLine = true;
      if (this.#is(at, SPACE)) at++;
      else if (byte === DASH && this.#byte(at + 1) === DASH) at = this.#endOfLine(at);
      else return brokeLine && byte === QUOTE ? at : -1;
    }
  }

  #quotedName(opening: number): Token {
    for (let at = opening + 1; ; ) {
      const quote = this.#find(DOUBLE_QUOTE, at);
      if (quote < 0) return this.#runOut('quoted');
      if (this.#byte(quote + 1) !== DOUBLE_QUOTE) return this.#finish('quoted', quote + 1);
      at = quote + 2;
    }
  }

  #dollar(start: number): Token {
    let at = start + 1;
    if (this.#is(at, DIGIT)) {
      while (this.#is(at, DIGIT)) at++;
      return this.#finish('parameter', at);
    }
    while (this.#is(at, LETTER | DIGIT)) at++;
    if (this.#byte(at) !== DOLLAR) return this.#finish('other', start + 1);
    const length = at + 1 - start;
    // A tag holds no dollar sign, so each comparison stops by the next candidate and the search stays linear.
    for (let close = this.#find(DOLLAR, at + 1); close >= 0; close = this.#find(DOLLAR, close + 1)) {
      let matched = 1;
      while (matched < length && this.#byte(close + matched) === this.bytes[start + matched]) matched++;
      if (matched === length) return this.#finish('string', close + length);
    }
    return this.#runOut('string');
  }

  #skipBlanks(from: number): number {
    for (let at = from; ; ) {
      while (this.#is(at, SPACE)) at++;
      const byte = this.#byte(at);
      if (byte === DASH && this.#byte(at + 1) === DASH) at = this.#endOfLine(at);
      else if (byte === SLASH && this.#byte(at + 1) === STAR) at = this.#endOfComment(at);
      else return at;
    }
  }

  #endOfLine(from: number): number {
    let at = from;
    while (at < this.limit && this.bytes[at] !== LINE_FEED && this.bytes[at] !== RETURN) at++;
    return at;
  }

  #endOfComment(opening: number): number {
    let depth = 1;
    for (let at = opening + 2; at < this.limit; at++) {
      const byte = this.bytes[at];
      if (byte === SLASH && this.#byte(at + 1) === STAR) depth++;
      else if (byte === STAR && this.#byte(at + 1) === SLASH) depth--;
      else continue;
      at++;
      if (depth === 0) return at + 1;
    }
    this.unterminated = true;
    return this.limit;
  }

  #find(byte: number, from: number): number {
    const near = Math.min(from + SHORT_RUN, this.limit);
    for (let at = from; at < near; at++) if (this.bytes[at] === byte) return at;
    const found = near < this.limit ? this.bytes.indexOf(byte, near) : -1;
    return found < this.limit ? found : -1;
  }

  #byte(at: number): number {
    return at < this.limit ? (this.bytes[at] as number) : 0;
  }

  #is(at: number, classes: number): boolean {
    return ((CLASSES[this.#byte(at)] as number) & classes) !== 0;
  }

  #runOut(token: Token): Token {
    this.unterminated = true;
    return this.#finish(token, this.limit);
  }

  #finish(token: Token, end: number): Token {
    this.end = end;
    return token;
  }
}
