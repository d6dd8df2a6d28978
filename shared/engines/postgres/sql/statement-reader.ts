import type { Need } from '../../../access.js';
import type { SessionAction, SettingChange } from './facts.js';
import { Lexer, type Token } from './lexer.js';
import { escapeClause, nameAt, plainText } from './names.js';
import { StatementBoundary } from './split.js';

/** A statement's facts while they are being gathered. */
export interface Draft {
  start: number;
  end: number;
  kind: string;
  need: Need;
  call?: string;
  mayTargetTemp?: boolean;
  addsData?: boolean;
  liftsReadOnly?: boolean;
  settings?: SettingChange[];
  action?: SessionAction;
}

/** A token kept for matching. `text` is a name, a number, a symbol or a plain string's content. */
export interface KeptToken {
  token: Token;
  text: string | undefined;
}

const NEEDS: readonly Need[] = ['read', 'write', 'temp', 'ddl', 'server'];

export function raiseNeed(draft: Draft, need: Need): void {
  if (NEEDS.indexOf(need) > NEEDS.indexOf(draft.need)) draft.need = need;
}

/** Walks the tokens of one statement after another. Inside a statement, its end reads as the token `end`. */
export class StatementReader {
  token: Token = 'end';
  /** '' also for a keyword that serves as a name, after a dot or as a column's label. */
  keyword = '';
  previousToken: Token = 'end';
  previousKeyword = '';
  /** Open parentheses, counting the present token. */
  depth = 0;
  /** Whether the token belongs to a SELECT, or to something inside one. */
  inSelect = false;
  /** Where the last token before the present one starts and ends. */
  previousStart = 0;
  previousEnd = 0;
  /** Some name could not be decoded, so it may be any name. */
  sawUnreadableName = false;
  readonly lexer: Lexer;
  readonly #boundary = new StatementBoundary();
  #selectDepth = 0;
  #marker: string | undefined;
  #previousMarker: string | undefined;
  #nameEnd = 0;
  #previousNameEnd = 0;

  constructor(
    readonly bytes: Buffer,
    start: number,
    readonly limit: number,
  ) {
    this.lexer = new Lexer(bytes, start, limit);
  }

  /** Moves to the first token of the next statement that is not empty. */
  nextStatement(): boolean {
    this.depth = 0;
    this.inSelect = false;
    this.keyword = '';
    do this.#step();
    while (this.token === 'end' && this.lexer.token !== 'end');
    return this.token !== 'end';
  }

  advance(): void {
    if (this.token !== 'end') this.#step();
  }

  /** Moves past the present token if it is this keyword. */
  accept(keyword: string): boolean {
    if (this.keyword !== keyword) return false;
    this.advance();
    return true;
  }

  /** Moves past the first of these keywords that stands outside parentheses, and gives it; '' at the end. */
  skipPast(...keywords: string[]): string {
    while (this.token !== 'end' && !(this.depth === 0 && keywords.includes(this.keyword))) this.advance();
    const found = this.keyword;
    this.advance();
    return found;
  }

  /** Up to `count` tokens, starting with the present one, without moving. */
  peek(count: number): KeptToken[] {
    const ahead = new StatementReader(this.bytes, this.lexer.start, this.limit);
    const pieces: KeptToken[] = [];
    if (this.token === 'end' || !ahead.nextStatement()) return pieces;
    for (; ahead.token !== 'end'; ahead.advance()) {
      if (pieces.push({ token: ahead.token, text: ahead.#text() }) === count) break;
    }
    return pieces;
  }

  name(): string {
    return nameAt(this.bytes, this.lexer.start, this.#nameEnd, this.#marker);
  }

  previousName(): string {
    return nameAt(this.bytes, this.previousStart, this.#previousNameEnd, this.#previousMarker);
  }

  /** Sees each token, whoever moves the reader. */
  protected onToken(): void {}

  #text(): string | undefined {
    return this.token === 'string' ? plainText(this.lexer) : this.name();
  }

  #step(): void {
    const { lexer } = this;
    this.previousToken = this.token;
    this.previousKeyword = this.keyword;
    this.previousStart = lexer.start;
    this.previousEnd = lexer.end;
    this.#previousNameEnd = this.#nameEnd;
    this.#previousMarker = this.#marker;
    lexer.next();
    const token = this.#boundary.isAt(lexer) ? 'end' : lexer.token;
    const isLabel = this.previousToken === '.' || (this.inSelect && this.previousKeyword === 'as');
    this.token = token;
    this.keyword = isLabel ? '' : lexer.keyword;
    this.#nameEnd = lexer.end;
    this.#marker = undefined;
    if (token === '(') this.depth++;
    else if (token === ')' && --this.depth < this.#selectDepth) this.inSelect = false;
    else if (token === 'quoted' && this.bytes[lexer.start] !== 0x22) this.#readEscapeClause();
    else if (this.keyword === 'select' && !this.inSelect) {
      this.inSelect = true;
      this.#selectDepth = this.depth;
    }
    if (token !== 'end') this.onToken();
  }

  #readEscapeClause(): void {
    const clause = escapeClause(this.bytes, this.lexer.end, this.limit);
    if (!clause) return;
    this.lexer.end = clause.end;
    this.#marker = clause.marker;
    if (!clause.marker) this.sawUnreadableName = true;
  }
}

/** The pieces as one line for a pattern to match: words as they are, a quoted name as `"`, any value as `?`. */
export function outline(pieces: KeptToken[]): string {
  return pieces
    .map(({ token, text }) => {
      if (token === 'quoted') return text === 'pg_temp' ? text : '"';
      return token === 'string' || token === 'number' || token === 'parameter' ? '?' : text;
    })
    .join(' ');
}
