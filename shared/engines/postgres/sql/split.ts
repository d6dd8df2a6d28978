import { Lexer } from './lexer.js';

/** One statement, from its first token to its last: without its semicolon, or comments around it. */
export interface Statement {
  text: string;
  /** `text` is `sql.slice(start, end)`. */
  start: number;
  end: number;
}

/** Splits as PostgreSQL does, in linear time and at any size. Empty statements are left out. */
export function splitStatements(sql: string, standardStrings = true): Statement[] {
  const bytes = Buffer.from(sql);
  const statements: Statement[] = [];
  let previous = { byte: 0, index: 0 };
  for (let span = nextStatement(bytes, 0, standardStrings); span; ) {
    const start = previous.index + bytes.toString('utf8', previous.byte, span.start).length;
    const end = start + bytes.toString('utf8', span.start, span.end).length;
    statements.push({ text: sql.slice(start, end), start, end });
    previous = { byte: span.end, index: end };
    span = nextStatement(bytes, span.next, standardStrings);
  }
  return statements;
}

/**
 * The byte offsets of the first statement at or after `from`; `next` is just past its semicolon.
 * For readers of scripts that hold more than SQL, such as a dump with its COPY data.
 */
export function nextStatement(
  bytes: Buffer,
  from: number,
  standardStrings = true,
): { start: number; end: number; next: number } | undefined {
  const lexer = new Lexer(bytes, from, bytes.length, standardStrings);
  let blanksStart = from;
  while (lexer.next() === ';') blanksStart = lexer.end;
  // An open comment counts as a statement, so that PostgreSQL gets to reject it.
  if (lexer.token === 'end') {
    return lexer.unterminated ? { start: blanksStart, end: lexer.end, next: lexer.end } : undefined;
  }
  const start = lexer.start;
  const boundary = new StatementBoundary();
  let end = start;
  for (; !boundary.isAt(lexer); lexer.next()) end = lexer.end;
  return { start, end: lexer.unterminated ? lexer.end : end, next: lexer.end };
}

/** Finds a statement's end. Semicolons also stand inside CREATE RULE's parentheses and in BEGIN ATOMIC bodies. */
export class StatementBoundary {
  #parentheses = 0;
  #bodies = 0;
  #place: 'first' | 'create' | 'routine' | 'routine-begin' | 'other' = 'first';

  /** Show it every token in turn. */
  isAt({ token, keyword }: Lexer): boolean {
    if (token === 'end') return true;
    if (token === '(') this.#parentheses++;
    else if (token === ')' && this.#parentheses > 0) this.#parentheses--;
    if (this.#parentheses > 0) return false;
    if (token === ';') {
      this.#place = 'first';
      return this.#bodies === 0;
    }
    this.#advance(keyword);
    return false;
  }

  #advance(keyword: string): void {
    switch (this.#place) {
      case 'first':
        // No statement in a body starts with END, and CASE's END never comes first.
        if (keyword === 'end' && this.#bodies > 0) this.#bodies--;
        this.#place = keyword === 'create' ? 'create' : 'other';
        break;
      case 'create':
        if (keyword === 'function' || keyword === 'procedure') this.#place = 'routine';
        else if (keyword !== 'or' && keyword !== 'replace') this.#place = 'other';
        break;
      case 'routine':
      case 'routine-begin':
        if (keyword === 'atomic' && this.#place === 'routine-begin') {
          this.#bodies++;
          this.#place = 'first';
        } else this.#place = keyword === 'begin' ? 'routine-begin' : 'routine';
    }
  }
}
