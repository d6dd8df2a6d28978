import { StatementBoundary } from './boundary.js';
import { DEFAULT_DIALECT, type Dialect } from './dialect.js';
import { Lexer } from './lexer.js';
import { indexCounter } from './tokens.js';

/** One statement with its version comments, but without its delimiter or the plain comments around it. */
export interface Statement {
  text: string;
  /** `text` is `sql.slice(start, end)`. */
  start: number;
  end: number;
}

export interface SplitOptions {
  dialect?: Dialect;
  /** Obey DELIMITER lines, as the mysql program does. A server does not know them. */
  delimiters?: boolean;
}

/** Splits in linear time and at any size. A stored program is one statement. Empty statements are left out. */
export function splitStatements(sql: string, options: SplitOptions = {}): Statement[] {
  const bytes = Buffer.from(sql);
  const splitter = new Splitter(options);
  const indexAt = indexCounter(bytes);
  const statements: Statement[] = [];
  for (let span = splitter.next(bytes, 0); span; span = splitter.next(bytes, span.next)) {
    const [start, end] = [indexAt(span.start), indexAt(span.end)];
    statements.push({ text: sql.slice(start, end), start, end });
  }
  return statements;
}

/** Byte offsets. `next` is just past the delimiter; a statement that is not `delimited` ran to the end of the bytes. */
export interface Span {
  start: number;
  end: number;
  next: number;
  delimited: boolean;
}

const BYTE_ORDER_MARK = Buffer.from('\ufeff');

/** Takes a script's statements one at a time. Its reader may change `dialect` between them, as the script sets it. */
export class Splitter {
  dialect: Dialect;
  delimiter = ';';
  readonly #obeysDelimiters: boolean;

  constructor({ dialect = DEFAULT_DIALECT, delimiters = false }: SplitOptions = {}) {
    this.dialect = dialect;
    this.#obeysDelimiters = delimiters;
  }

  /** The first statement at or after `from`. */
  next(bytes: Buffer, from: number): Span | undefined {
    let at = from === 0 && BYTE_ORDER_MARK.equals(bytes.subarray(0, 3)) ? 3 : from;
    for (;;) {
      const lexer = new Lexer(bytes, this.dialect, at);
      // An open comment counts as a statement, so that MySQL gets to reject it.
      if (lexer.next() === 'end') {
        return lexer.unterminated ? { start: at, end: lexer.end, next: lexer.end, delimited: false } : undefined;
      }
      const afterCommand = this.#obeysDelimiters ? this.#readDelimiterCommand(lexer) : undefined;
      const span = afterCommand ? undefined : this.#statement(lexer);
      if (span && span.end > span.start) return span;
      at = afterCommand ?? (span as Span).next;
    }
  }

  #readDelimiterCommand({ bytes, word, end }: Lexer): number | undefined {
    if (word !== 'delimiter') return undefined;
    const lineFeed = bytes.indexOf('\n', end);
    const lineEnd = lineFeed < 0 ? bytes.length : lineFeed;
    const delimiter = /^[ \t]+(?:(['"`])(.+?)\1|(\S+))/.exec(bytes.toString('latin1', end, lineEnd));
    if (!delimiter) return undefined;
    this.delimiter = (delimiter[2] ?? delimiter[3]) as string;
    return lineEnd;
  }

  /** Under another delimiter, a semicolon still parts statements: the server would see to that. */
  #statement(lexer: Lexer): Span {
    const start = lexer.outerStart;
    const boundary = new StatementBoundary();
    for (; ; lexer.next()) {
      const found = this.delimiter === ';' ? -1 : this.#findDelimiter(lexer);
      if (found >= 0) {
        const end = found > lexer.start ? found : lexer.previousOuterEnd;
        return { start, end, next: found + this.delimiter.length, delimited: true };
      }
      if (boundary.isAt(lexer)) {
        const end = lexer.unterminated ? lexer.end : lexer.previousOuterEnd;
        return { start, end, next: lexer.end, delimited: lexer.type === ';' };
      }
    }
  }

  /** It may start inside a word, as in `END$$`. */
  #findDelimiter({ bytes, type, start, end }: Lexer): number {
    const { delimiter } = this;
    const quoted = type === 'string' || type === 'quoted' || type === 'hint';
    for (let at = start; at < end && !quoted; at++) {
      if (bytes[at] === delimiter.charCodeAt(0) && bytes.toString('latin1', at, at + delimiter.length) === delimiter)
        return at;
    }
    return -1;
  }
}
