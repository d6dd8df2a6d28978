import { StatementBoundary } from './boundary.js';
import type { Dialect } from './dialect.js';
import { readKind, type StatementKind } from './kinds.js';
import { Lexer } from './lexer.js';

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
}

export interface Setting {
  /** In lower case. */
  name: string;
  /** In lower case, if it is one word, number or string. */
  value: string | undefined;
  forStatement?: boolean;
}

export const WATCHED_CALL =
  /^(get_lock|release_lock|release_all_locks|is_free_lock|is_used_lock|connection_id|row_count|found_rows)$/;
const MAY_BE_NOTABLE = /_lock|connection_id|row_count|found_rows|set_var/i;
const READ_TO_THE_END = new Set(['SET', 'SET TRANSACTION', 'START TRANSACTION', 'ALTER DATABASE']);
const SCOPE = /^(session|local|global|persist|persist_only)$/;
export const CHARACTER_SETS = ['character_set_client', 'character_set_results', 'collation_connection'];

/** Whether `text` could be cut into other tokens on another server, or in another session. */
export function dependsOnDialect(text: string): boolean {
  return /[\\\x80-\xff]|\/\*!|\$/.test(text);
}

/** Just past the semicolon that ends the statement at `from`, or else the end of the bytes. */
export function endOfStatement(bytes: Buffer, from: number, dialect: Dialect): number {
  const lexer = new Lexer(bytes, dialect, from);
  const boundary = new StatementBoundary();
  do lexer.next();
  while (!boundary.isAt(lexer));
  return lexer.end;
}

/** `text` is `bytes` as latin1. Most statements are read no further than their first word. */
export function scanStatement(bytes: Buffer, text: string, dialect: Dialect): Facts {
  const kind = readKind(new Lexer(bytes, dialect));
  if (!READ_TO_THE_END.has(kind.kind) && !MAY_BE_NOTABLE.test(text)) return kind;
  const facts: Facts = { ...kind, settings: kind.kind === 'SET' ? readAssignments(new Lexer(bytes, dialect)) : [] };
  const lexer = new Lexer(bytes, dialect);
  for (let previous = ''; lexer.next() !== 'end'; previous = nameAt(lexer)) {
    if (lexer.type === 'hint') for (const setting of readHint(lexer.value('latin1'))) facts.settings?.push(setting);
    else if (lexer.type === '(' && WATCHED_CALL.test(previous)) facts.calls = (facts.calls ?? new Set()).add(previous);
    else if (previous === 'read' && lexer.word === 'write') facts.readWrite = true;
  }
  facts.unclear = lexer.bareHighByte && READ_TO_THE_END.has(kind.kind) && !dialect.charset.startsWith('utf8');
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
