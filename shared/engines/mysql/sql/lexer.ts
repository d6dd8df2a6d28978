import { DEFAULT_DIALECT, type Dialect, TWO_BYTE_CHARACTER } from './dialect.js';

/**
 * `quoted` is a name in backticks, or in double quotes under ANSI_QUOTES. `variable` is `@name`, and so also the host of
 * an account. After `@@` a system variable's name follows as words. Operators come a character at a time, as `other`.
 */
export type TokenType =
  | 'end'
  | 'word'
  | 'quoted'
  | 'string'
  | 'number'
  | 'variable'
  | 'hint'
  | 'other'
  | '@@'
  | ':='
  | (typeof PUNCTUATION)[number];

const PUNCTUATION = ['(', ')', ';', ',', '.', '?', '=', ':'] as const;

const code = (character: string): number => character.charCodeAt(0);
const [QUOTE, DOUBLE_QUOTE, BACKTICK, BACKSLASH] = [code("'"), code('"'), code('`'), code('\\')];
const [SLASH, STAR, BANG, PLUS, DASH, HASH] = [code('/'), code('*'), code('!'), code('+'), code('-'), code('#')];
const [AT, DOT, COLON, EQUALS, DOLLAR, LINE_FEED] = [code('@'), code('.'), code(':'), code('='), code('$'), code('\n')];

const SPACE = 1;
const DIGIT = 2;
const IN_WORD = 4;
const CLASSES = Uint8Array.from({ length: 256 }, (_, byte) => {
  const character = String.fromCharCode(byte);
  if (/\d/.test(character)) return DIGIT | IN_WORD;
  if (byte >= 0x80 || /[\w$]/.test(character)) return IN_WORD;
  return /[ \t\n\r\f\v]/.test(character) ? SPACE : 0;
});
const SYMBOLS = Array.from(
  { length: 128 },
  (_, byte): TokenType => PUNCTUATION.find((symbol) => code(symbol) === byte) ?? 'other',
);
const ESCAPES: Readonly<Record<string, string>> = {
  0: '\0',
  b: '\b',
  n: '\n',
  r: '\r',
  t: '\t',
  Z: '\x1a',
  '%': '\\%',
  _: '\\_',
};
const FIRST_WITH_DOLLAR_QUOTES = 80100;

/**
 * Cuts SQL into tokens where MySQL's own lexer does, in place and in linear time. What stands in a version comment
 * is code. The fields describe the token that `next` returned last.
 */
export class Lexer {
  type: TokenType = 'other';
  start: number;
  end: number;
  /** Where the token starts if the opening of a version comment just before it is counted in. */
  outerStart: number;
  /** Where the token before this one ends if the closing of a version comment after it is counted in. */
  previousOuterEnd: number;
  /** The text ended inside a string, a quoted name or a comment, so MySQL rejects it. */
  unterminated = false;
  /** A byte beyond ASCII stood outside quotes. Some single-byte character sets read such a byte as a space. */
  bareHighByte = false;
  #inVersionComment = false;
  readonly #isPair: ((first: number, second: number) => boolean) | undefined;

  constructor(
    readonly bytes: Buffer,
    readonly dialect: Dialect = DEFAULT_DIALECT,
    from = 0,
    private readonly limit = bytes.length,
  ) {
    this.start = this.end = this.outerStart = this.previousOuterEnd = from;
    this.#isPair = TWO_BYTE_CHARACTER[dialect.charset];
  }

  next(): TokenType {
    const at = this.#skipBlanks();
    this.type = this.#read(at);
    this.start = at;
    return this.type;
  }

  /** A word in lower case, for comparing with keywords. Any other token gives ''. */
  get word(): string {
    return this.type === 'word' ? this.bytes.toString('latin1', this.start, this.end).toLowerCase() : '';
  }

  /** What a string, name or variable stands for: without its `@`, quotes and escapes. */
  value(encoding: 'utf8' | 'latin1' = 'utf8'): string {
    const text = this.bytes.toString(encoding, this.type === 'variable' ? this.start + 1 : this.start, this.end);
    const quote = text[0];
    if (quote !== "'" && quote !== '"' && quote !== '`') return text;
    const inner = text.slice(1, -1);
    if (!this.#escapes(code(quote))) return inner.replaceAll(quote + quote, quote);
    const escaped = quote === "'" ? /\\(.)|''/gs : /\\(.)|""/gs;
    return inner.replace(escaped, (_, after?: string) => (after === undefined ? quote : (ESCAPES[after] ?? after)));
  }

  #read(at: number): TokenType {
    if (at >= this.limit) {
      if (this.#inVersionComment) this.unterminated = true;
      return this.#finish('end', this.limit);
    }
    const byte = this.bytes[at] as number;
    const afterName = this.end === at && (this.type === 'word' || this.type === 'quoted');
    if (this.#is(at, DIGIT) && !(this.type === '.' && this.end === at)) return this.#number(at);
    if (byte === DOLLAR && this.dialect.version >= FIRST_WITH_DOLLAR_QUOTES && this.word === 'as') {
      return this.#dollarQuoted(at);
    }
    if (this.#is(at, IN_WORD)) return this.#finish('word', this.#endOfWord(at));
    switch (byte) {
      case QUOTE:
        return this.#finish('string', this.#endOfQuotes(at));
      case DOUBLE_QUOTE:
        return this.#finish(this.dialect.ansiQuotes ? 'quoted' : 'string', this.#endOfQuotes(at));
      case BACKTICK:
        return this.#finish('quoted', this.#endOfQuotes(at));
      case AT:
        return this.#byte(at + 1) === AT ? this.#finish('@@', at + 2) : this.#variable(at + 1);
      case DOT:
        return !afterName && this.#is(at + 1, DIGIT) ? this.#number(at) : this.#finish('.', at + 1);
      case COLON:
        return this.#byte(at + 1) === EQUALS ? this.#finish(':=', at + 2) : this.#finish(':', at + 1);
      case SLASH:
        if (this.#byte(at + 1) === STAR) return this.#finish('hint', this.#endOfComment(at + 2));
    }
    return this.#finish(SYMBOLS[byte] as TokenType, at + 1);
  }

  #endOfWord(from: number): number {
    let at = from;
    for (; this.#is(at, IN_WORD); at++) {
      if (this.#byte(at) < 0x80) continue;
      this.bareHighByte = true;
      if (this.#isPair?.(this.#byte(at), this.#byte(at + 1))) at++;
    }
    return at;
  }

  /** A name may start with digits, as in `2fa`. */
  #number(start: number): TokenType {
    let at = this.#endOfDigits(start);
    const whole = at;
    if (this.#byte(at) === DOT) at = this.#endOfDigits(at + 1);
    if ((this.#byte(at) | 0x20) === code('e')) {
      const digits = this.#byte(at + 1) === PLUS || this.#byte(at + 1) === DASH ? at + 2 : at + 1;
      if (this.#is(digits, DIGIT)) at = this.#endOfDigits(digits);
    }
    if (at > whole || !this.#is(at, IN_WORD)) return this.#finish('number', at);
    const end = this.#endOfWord(at);
    return this.#finish(
      /^0(x[\da-fA-F]+|b[01]+)$/.test(this.bytes.toString('latin1', start, end)) ? 'number' : 'word',
      end,
    );
  }

  #endOfDigits(from: number): number {
    let at = from;
    while (this.#is(at, DIGIT)) at++;
    return at;
  }

  #variable(name: number): TokenType {
    const first = this.#byte(name);
    if (first === QUOTE || first === DOUBLE_QUOTE || first === BACKTICK) {
      return this.#finish('variable', this.#endOfQuotes(name));
    }
    let at = this.#endOfWord(name);
    while (this.#byte(at) === DOT) at = this.#endOfWord(at + 1);
    return this.#finish('variable', at);
  }

  /** The body of a routine in another language: `AS $$ … $$`. */
  #dollarQuoted(start: number): TokenType {
    let at = start + 1;
    while (this.#is(at, IN_WORD) && this.#byte(at) !== DOLLAR) at++;
    if (this.#byte(at) !== DOLLAR) return this.#finish('word', this.#endOfWord(start));
    const tag = this.bytes.subarray(start, at + 1);
    const closing = this.bytes.subarray(0, this.limit).indexOf(tag, at + 1);
    return this.#finish('string', closing < 0 ? this.#runOut() : closing + tag.length);
  }

  #escapes(quote: number): boolean {
    const { backslashEscapes, ansiQuotes } = this.dialect;
    return backslashEscapes && (quote === QUOTE || (quote === DOUBLE_QUOTE && !ansiQuotes));
  }

  #endOfQuotes(opening: number): number {
    const { bytes, limit } = this;
    const quote = bytes[opening] as number;
    const escapes = this.#escapes(quote);
    for (let at = opening + 1; at < limit; at++) {
      const byte = bytes[at] as number;
      if (byte === quote) {
        if (this.#byte(at + 1) !== quote) return at + 1;
        at++;
      } else if (byte === BACKSLASH ? escapes : byte >= 0x80 && this.#isPair?.(byte, this.#byte(at + 1))) at++;
    }
    return this.#runOut();
  }

  #skipBlanks(): number {
    let at = this.end;
    let opening = -1;
    this.previousOuterEnd = at;
    for (;;) {
      while (this.#is(at, SPACE)) at++;
      const byte = this.#byte(at);
      if (byte === HASH || (byte === DASH && this.#startsDashComment(at))) at = this.#endOfLine(at);
      else if (byte === STAR && this.#inVersionComment && this.#byte(at + 1) === SLASH) {
        this.#inVersionComment = false;
        at += 2;
        if (opening < 0) this.previousOuterEnd = at;
        opening = -1;
      } else if (byte !== SLASH || this.#byte(at + 1) !== STAR || this.#startsHint(at)) break;
      else if (this.#byte(at + 2) !== BANG) at = this.#endOfComment(at + 2);
      else {
        const comment = at;
        at = this.#enterVersionComment(at + 3);
        if (this.#inVersionComment && opening < 0) opening = comment;
      }
    }
    this.outerStart = opening < 0 ? at : opening;
    return at;
  }

  #startsDashComment(at: number): boolean {
    if (this.#byte(at + 1) !== DASH) return false;
    const third = this.#byte(at + 2);
    if (third >= 0x80) this.bareHighByte = true;
    return third <= 0x20 || third === 0x7f;
  }

  #startsHint(at: number): boolean {
    return this.#byte(at + 2) === PLUS && /^(select|insert|replace|update|delete)$/.test(this.word);
  }

  /** A version has five digits, or six before a space. Fewer digits are code. */
  #enterVersionComment(from: number): number {
    const digits = this.#endOfDigits(from) - from;
    const length = digits < 5 ? 0 : digits === 6 && this.#is(from + 6, SPACE) ? 6 : 5;
    if (Number(this.bytes.toString('latin1', from, from + length)) > this.dialect.version) {
      return this.#endOfComment(from, true);
    }
    this.#inVersionComment = true;
    return from + length;
  }

  #endOfComment(from: number, mayHoldComments = false): number {
    for (let at = from; at < this.limit; at++) {
      if (this.bytes[at] === STAR && this.#byte(at + 1) === SLASH) return at + 2;
      if (mayHoldComments && this.bytes[at] === SLASH && this.#byte(at + 1) === STAR)
        at = this.#endOfComment(at + 2) - 1;
    }
    return this.#runOut();
  }

  #endOfLine(from: number): number {
    let at = from;
    while (this.#byte(at) !== LINE_FEED && this.#byte(at) !== 0) at++;
    return at;
  }

  #byte(at: number): number {
    return at < this.limit ? (this.bytes[at] as number) : 0;
  }

  #is(at: number, classes: number): boolean {
    return ((CLASSES[this.#byte(at)] as number) & classes) !== 0;
  }

  #runOut(): number {
    this.unterminated = true;
    return this.limit;
  }

  #finish(type: TokenType, end: number): TokenType {
    this.end = end;
    return type;
  }
}
