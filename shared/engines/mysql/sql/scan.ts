import { StatementBoundary } from './boundary.js';
import type { Dialect } from './dialect.js';
import { readKind, type StatementKind } from './kinds.js';
import { Lexer, type TokenType } from './lexer.js';

/** What the proxy must know of one statement. Texts are latin1. */
export interface Facts extends StatementKind {
  /** The system variables that it sets for the session, or with a hint for itself. */
  settings?: Setting[];
  /** It calls these of the functions that `WATCHED_CALL` names. */
  calls?: Set<string>;
  /** It asks for transactions that may write. */
  readWrite?: boolean;
  /** It has a byte outside quotes which its character set may read as a space, so these facts may be wrong. */
  unclear?: boolean;
  /** It had to be read to its end, and has more than `MAX_TOKENS`. */
  tooLong?: boolean;
}

export interface Setting {
  /** In lower case. */
  name: string;
  /** In lower case, if it is one word, number or string. */
  value: string | undefined;
  forStatement?: boolean;
}

const WATCHED_CALL =
  /^(get_lock|release_lock|release_all_locks|is_free_lock|is_used_lock|connection_id|row_count|found_rows)$/;
export const MAX_TOKENS = 500_000;
const TOKENS_AT_ONCE = 50_000;
/** Between a function's name and its parenthesis there may be a closing quote, spaces and comments. */
const MAY_BE_NOTABLE =
  /((get|release|free|used)_lock|all_locks|connection_id|row_count|found_rows)[`"]?[\s(/*#-]|set_var/i;
const READ_TO_THE_END = new Set(['SET', 'SET TRANSACTION', 'START TRANSACTION', 'ALTER DATABASE']);
const SCOPE = /^(session|local|global|persist|persist_only)$/;
export const CHARACTER_SETS = ['character_set_client', 'character_set_results', 'collation_connection'];

/** Whether `text` could be cut into other tokens on another server, or in another session. */
export function dependsOnDialect(text: string): boolean {
  return /[\\\x80-\xff]|\/\*!|\$/.test(text);
}

/** Finds where the statement at `from` ends, a stretch at a time, so that a long one does not hold up other clients. */
export class StatementEnd {
  readonly #lexer: Lexer;
  readonly #boundary = new StatementBoundary();

  constructor(bytes: Buffer, from: number, dialect: Dialect) {
    this.#lexer = new Lexer(bytes, dialect, from);
  }

  /** Just past its semicolon, or else the end of the bytes. Undefined if it is further on. */
  seek(): number | undefined {
    for (let tokens = 0; tokens < TOKENS_AT_ONCE; tokens++) {
      this.#lexer.next();
      if (this.#boundary.isAt(this.#lexer)) return this.#lexer.end;
    }
    return undefined;
  }
}

/** It gives up after `MAX_TOKENS`. */
class BoundedLexer extends Lexer {
  tokens = 0;

  override next(): TokenType {
    if (++this.tokens <= MAX_TOKENS) return super.next();
    this.type = 'end';
    return this.type;
  }
}

/** `text` is `bytes` as latin1. Most statements are read no further than their first word. */
export function scanStatement(bytes: Buffer, text: string, dialect: Dialect): Facts {
  const first = new BoundedLexer(bytes, dialect);
  const kind = readKind(first);
  if (first.tokens > MAX_TOKENS) return { ...kind, tooLong: true };
  if (!READ_TO_THE_END.has(kind.kind) && !MAY_BE_NOTABLE.test(text)) return kind;
  const facts: Facts = {
    ...kind,
    settings: kind.kind === 'SET' ? readAssignments(new BoundedLexer(bytes, dialect)) : [],
  };
  const lexer = new BoundedLexer(bytes, dialect);
  for (let previous = ''; lexer.next() !== 'end'; previous = nameAt(lexer)) {
    if (lexer.type === 'hint') for (const setting of readHint(lexer.value('latin1'))) facts.settings?.push(setting);
    else if (lexer.type === '(' && WATCHED_CALL.test(previous)) facts.calls = (facts.calls ?? new Set()).add(previous);
    else if (previous === 'read' && lexer.word === 'write') facts.readWrite = true;
  }
  facts.unclear = lexer.bareHighByte && READ_TO_THE_END.has(kind.kind) && !dialect.charset.startsWith('utf8');
  facts.tooLong = lexer.tokens > MAX_TOKENS;
  return facts;
}

/** A token as a short name, in lower case. Functions and variables may be named in quotes too. */
export function nameAt(lexer: Lexer): string {
  const { type, start, end } = lexer;
  const mayName = (type === 'word' || type === 'quoted' || type === 'string') && end - start < 128;
  return mayName ? lexer.value('latin1').toLowerCase() : '';
}

function readAssignments(lexer: Lexer): Setting[] {
  const settings: Setting[] = [];
  lexer.next();
  while (lexer.type !== 'end' && lexer.type !== ';') {
    const { target, value } = readAssignment(lexer);
    const words = target.filter((word) => word !== '' && !SCOPE.test(word));
    const [first] = words;
    // READ WRITE is a fact of its own.
    if (first === 'transaction')
      return [unknown('transaction_isolation'), { name: 'transaction_read_only', value: 'on' }];
    if (/^(names|character|char|charset)$/.test(first ?? '')) settings.push(...CHARACTER_SETS.map(unknown));
    else if (first) settings.push({ name: words.at(-1) as string, value });
  }
  return settings;
}

function unknown(name: string): Setting {
  return { name, value: undefined };
}

/** Reads up to the comma that ends it. */
function readAssignment(lexer: Lexer): { target: string[]; value: string | undefined } {
  const target: string[] = [];
  let value: string | undefined;
  let valueTokens = -1;
  for (let depth = 0; lexer.next() !== 'end' && lexer.type !== ';' && (lexer.type !== ',' || depth > 0); ) {
    if (lexer.type === '(') depth++;
    else if (lexer.type === ')') depth--;
    if (valueTokens >= 0) {
      value = valueTokens++ > 0 ? undefined : (lexer.type === 'number' ? lexer.value() : nameAt(lexer)) || undefined;
    } else if (lexer.type === '=' || lexer.type === ':=') valueTokens = 0;
    else if (target.length < 8) target.push(nameAt(lexer));
  }
  return { target, value };
}

/** A hint has a grammar of its own. One that is not plain gives a setting without a name. */
function readHint(hint: string): Setting[] {
  const found = hint.toLowerCase().matchAll(/set_var(?:\s*\(\s*[`"]?(\w+)[`"]?\s*=\s*(?:(\w+)\s*\))?)?/g);
  return Array.from(found, ([, name = '', value]) => ({ name, value, forStatement: true }));
}
