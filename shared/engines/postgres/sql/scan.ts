import type { Need } from '../../../access.js';
import { noteSelectInto } from './definitions.js';
import type { SettingChange, SqlFacts } from './facts.js';
import { changeOfSetConfig } from './settings.js';
import { readOpening } from './statement-kinds.js';
import { type Draft, raiseNeed, StatementReader } from './statement-reader.js';

/** Statements, distinct names and settings in one text. It bounds the memory that the facts take. */
export const MAX_FACTS = 200_000;
/** The kind of the last statement listed, with need `server`, when the text holds more than that. */
export const TOO_LARGE = 'TOO LARGE';
const MAX_CLOCKLESS_LITERAL = 256;
const MAX_KEYS = 8;
/** Any number of so many digits is an `int4`. */
const MAX_KEY_DIGITS = 9;
const NONE: readonly never[] = [];

const ADDING_FUNCTIONS = new Set(['lo_create', 'lo_creat', 'lo_from_bytea', 'lo_put', 'lowrite']);
const WRITING_FUNCTIONS = [...ADDING_FUNCTIONS, 'nextval', 'setval', 'lo_unlink', 'lo_truncate', 'lo_truncate64'];
const FUNCTION_NEEDS = new Map<string, Need>([
  ...WRITING_FUNCTIONS.map((name): [string, Need] => [name, 'write']),
  ['pg_logical_emit_message', 'server'],
]);
const RUNS_TEXT_AS_SQL = /^(query_to_xml\w*|ts_stat|ts_rewrite|crosstab\d?|connectby|xpath_table|dblink\w*)$/;
const TIME_LITERAL = /[\d\\\r\n]|now|today|tomorrow|yesterday/i;

/**
 * The proxy's check of every statement: see `ScanSql`. Tokens decide everything, so it needs no parser, and
 * `test/sql/scan-against-parser.test.ts` holds its verdicts against PostgreSQL's.
 */
export function scanSql(text: Buffer, start: number, end: number): SqlFacts {
  return new Scan(text, start, end).facts();
}

/** The strongest need among the statements. */
export function needOf({ statements }: SqlFacts): Need {
  const all: Draft = { start: 0, end: 0, kind: '', need: 'read' };
  for (const { need } of statements) raiseNeed(all, need);
  return all.need;
}

/** Notes what may stand anywhere in a statement. Its opening words are left to `statement-kinds.ts`. */
class Scan extends StatementReader {
  #draft: Draft;
  #calls: Set<string> | undefined;
  #catalogs: Set<string> | undefined;
  #timeLiteral = false;
  /** Undefined once the text turns out to have parameters of its own. */
  #keys: number[] | undefined = [];
  #count = 0;
  #afterLockingFor = false;
  /** The last dot followed a closing parenthesis. */
  #selectsField = false;
  #namesSettingsView = false;

  constructor(
    text: Buffer,
    private readonly origin: number,
    end: number,
  ) {
    super(text, origin, end);
    this.#draft = { start: 0, end: 0, kind: '', need: 'read' };
  }

  facts(): SqlFacts {
    const statements: Draft[] = [];
    while (this.#count <= MAX_FACTS && this.nextStatement()) {
      if (statements.length > 0) this.#draft = { start: 0, end: 0, kind: '', need: 'read' };
      statements.push(this.#statement(this.#draft));
    }
    return {
      statements,
      calls: this.#calls ? [...this.#calls] : NONE,
      catalogs: this.#catalogs ? [...this.#catalogs] : NONE,
      timeLiteral: this.#timeLiteral,
      keys: this.#keys ?? NONE,
    };
  }

  #statement(draft: Draft): Draft {
    draft.start = this.lexer.start - this.origin;
    this.#namesSettingsView = false;
    this.#count++;
    readOpening(this, draft);
    while (this.token !== 'end' && this.#count <= MAX_FACTS) this.advance();
    draft.end = this.previousEnd - this.origin;
    if (this.#namesSettingsView && draft.addsData) this.#noteSetting({ name: null, local: false });
    if (this.sawUnreadableName) raiseNeed(draft, 'server');
    if (this.#count > MAX_FACTS) Object.assign(draft, { kind: TOO_LARGE, need: 'server', mayTargetTemp: false });
    return draft;
  }

  protected override onToken(): void {
    const { token, previousToken } = this;
    // A statement's first token is read before its draft exists, and only `readOpening` has a use for it.
    if (previousToken === 'end') return;
    if (token === 'word' || token === 'quoted') this.#noteName();
    else if (token === 'number') this.#noteNumber();
    else if (token === 'parameter') this.#keys = undefined;
    else if (token === '.') this.#selectsField = previousToken === ')';
    else if (token === 'string') this.#timeLiteral ||= this.#mayBeTime();
    else if (token === '(' && (previousToken === 'word' || previousToken === 'quoted')) {
      if (this.previousKeyword !== 'values' && this.previousKeyword !== 'as') this.#noteCall(this.previousName());
    }
  }

  #noteName(): void {
    if (this.keyword !== '' || this.previousKeyword === 'update') this.#noteKeyword();
    // `(argument).function` is a call too.
    if (this.previousToken === '.' && this.#selectsField) this.#noteCall(this.name());
    const { bytes, lexer } = this;
    const first = bytes[lexer.start] === 0x22 ? lexer.start + 1 : lexer.start;
    // Only a name like `pg_…`, or one in Unicode escapes, is worth decoding.
    if (bytes[first + 2] !== 0x5f && bytes[first + 1] !== 0x26) return;
    const name = this.name();
    if (name.startsWith('pg_') && name !== 'pg_catalog') {
      this.#catalogs = this.#with(this.#catalogs, name);
      this.#namesSettingsView ||= name === 'pg_settings';
    }
    // So is `alias.function`, where the alias stands for one value.
    if (this.previousToken === '.' && /^(pg|lo|ts)_/.test(name)) this.#noteCall(name);
  }

  #noteNumber(): void {
    const { bytes, lexer, limit } = this;
    const { start, end } = lexer;
    if (!this.#keys || this.#keys.length === MAX_KEYS || end - start > MAX_KEY_DIGITS) return;
    const { kind } = this.#draft;
    const writes = kind === 'UPDATE' || kind === 'INSERT';
    const from = writes && bytes[start - 1] === 0x2d ? start - 1 : start;
    if (!(writes ? this.#startsValue(from) : bytes[this.previousStart] === 0x3d)) return;
    for (let at = start; at < end; at++) if ((bytes[at] as number) < 0x30 || (bytes[at] as number) > 0x39) return;
    // Under an operator or a cast, PostgreSQL would work with the number while it plans.
    const after = bytes[end] === 0x20 ? end + 1 : end;
    const next = after < limit ? (bytes[after] as number) : 0x3b;
    const isLetter = (next | 0x20) >= 0x61 && (next | 0x20) <= 0x7a;
    if (isLetter || next === 0x29 || next === 0x3b || (writes && next === 0x2c)) this.#keys.push(from - this.origin);
  }

  /** In a write: after `=`, after `column +` or `column -`, or as an item of a row of an INSERT. */
  #startsValue(from: number): boolean {
    const { bytes } = this;
    const at = bytes[from - 1] === 0x20 ? from - 2 : from - 1;
    const before = bytes[at];
    if (before === 0x2b || before === 0x2d) {
      const last = bytes[at - 2] as number;
      return bytes[at - 1] === 0x20 && (last === 0x22 || ((last | 0x20) >= 0x61 && (last | 0x20) <= 0x7a));
    }
    return (
      before === 0x3d || ((before === 0x28 || before === 0x2c) && this.depth === 1 && this.#draft.kind === 'INSERT')
    );
  }

  #noteKeyword(): void {
    const { keyword, previousKeyword } = this;
    const draft = this.#draft;
    if (this.#afterLockingFor && previousKeyword !== '' && (keyword === 'update' || keyword === 'share')) {
      raiseNeed(draft, 'write');
    }
    this.#afterLockingFor =
      keyword === 'for' || (this.#afterLockingFor && previousKeyword !== '' && (keyword === 'no' || keyword === 'key'));
    if (keyword === 'write' && previousKeyword === 'read' && !this.inSelect) draft.liftsReadOnly = true;

    // INSERT, UPDATE, DELETE and MERGE are not reserved: inside a SELECT they can only be names.
    if (this.inSelect) {
      if (keyword === 'into') noteSelectInto(this, draft);
    } else if (keyword === 'into' || (previousKeyword === 'update' && keyword !== 'as')) {
      raiseNeed(draft, 'write');
      if (draft.need === 'write') draft.addsData = true;
    } else if (keyword === 'from' && previousKeyword === 'delete') raiseNeed(draft, 'write');
  }

  #noteCall(name: string): void {
    this.#calls = this.#with(this.#calls, name);
    const need = FUNCTION_NEEDS.get(name);
    if (ADDING_FUNCTIONS.has(name)) this.#draft.addsData = true;
    if (need) {
      const before = this.#draft.need;
      raiseNeed(this.#draft, need);
      if (this.#draft.need !== before) this.#draft.call = name;
    } else if (name === 'set_config') this.#noteSetting(changeOfSetConfig(this, this.origin + this.#draft.start));
    else if (RUNS_TEXT_AS_SQL.test(name)) {
      this.#draft.liftsReadOnly = true;
      this.#noteSetting({ name: null, local: false });
    }
  }

  #noteSetting(change: SettingChange): void {
    this.#draft.settings ??= [];
    if (++this.#count <= MAX_FACTS) this.#draft.settings.push(change);
  }

  #with(names: Set<string> = new Set(), name: string): Set<string> {
    return names.has(name) || ++this.#count > MAX_FACTS ? names : names.add(name);
  }

  #mayBeTime(): boolean {
    const { start, end } = this.lexer;
    if (end - start > MAX_CLOCKLESS_LITERAL) return true;
    // Inside a range or a record, quotes may stand in the middle of a word.
    return TIME_LITERAL.test(this.bytes.toString('latin1', start, end).replaceAll('"', ''));
  }
}
