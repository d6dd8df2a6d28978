/** What a statement of DDL does, as far as its text tells. */

import type { SchemaObject, SessionSettings } from '../../../../../shared/catalog/tables/blueprints.js';
import {
  closing,
  isName,
  nameAt,
  namesAfter,
  splitAtCommas,
} from '../../../../../shared/engines/mysql/capture/mentions.js';
import { statementKind } from '../../../../../shared/engines/mysql/sql/kinds.js';
import type { Token } from '../../../../../shared/engines/mysql/sql/tokens.js';
import { dialectFor, textOf, tokensOf } from './text.js';

export interface Column {
  name: string;
  /** In lower case, such as `varchar(20)` or `int unsigned`. */
  type: string;
}

export interface Rename {
  from: string;
  to: string;
}

export interface Outline {
  /** Such as `ALTER TABLE`. */
  kind: string;
  /** All that it makes, changes or drops. An index counts as its table. */
  objects: SchemaObject[];
  /** The name of the first. */
  name: string;
  tokens: Token[];
  /** The keywords of each clause of an ALTER TABLE, with `?` for any other token outside parentheses. */
  clauses: string[];
  added: Column[];
  /** Under their earlier names. */
  modified: Column[];
  droppedColumns: string[];
  renamedColumns: Rename[];
  renamedTables: Rename[];
}

const NOT_A_COLUMN = /^(constraint|check|unique|primary|foreign|index|key|fulltext|spatial|partition|like|select)$/;
const SYNONYMS: Record<string, string> = { integer: 'int', bool: 'tinyint', boolean: 'tinyint', numeric: 'decimal' };

export function outlineOf(statement: string, settings: SessionSettings = {}): Outline {
  const { kind, need } = statementKind(statement, dialectFor(settings));
  const tokens = tokensOf(statement, settings);
  const lists = { clauses: [], added: [], modified: [], droppedColumns: [], renamedColumns: [], renamedTables: [] };
  const outline: Outline = { kind, tokens, name: '', objects: [], ...lists };
  if (need !== 'ddl' && need !== 'temp') return outline;
  const sort = kind.slice(kind.lastIndexOf(' ') + 1).toLowerCase();
  const names = sort === 'database' ? [''] : namesAfter(tokens, RegExp(sort === 'index' ? '^on$' : `^${sort}s?$`));
  outline.name = names[0] ?? '';
  if (kind === 'RENAME TABLE') {
    for (const pair of splitAtCommas(tokens.slice(2))) {
      const { name: from, next } = nameAt(pair, 0);
      outline.renamedTables.push({ from, to: nameAt(pair, next + 1).name });
    }
  } else if (kind === 'ALTER TABLE') {
    for (const clause of splitAtCommas(tokens.slice(nameAt(tokens, 2).next))) readClause(outline, clause);
  } else if (kind === 'CREATE TABLE') {
    const open = tokens.findIndex(({ type, word }) => type === '(' || word === 'select');
    if (tokens[open]?.type === '(') outline.added = columnsIn(tokens, open);
  }
  const all = new Set([...names, ...outline.renamedTables.flatMap(({ from, to }) => [from, to])]);
  outline.objects = [...all].map((identity) => ({ type: sort === 'index' ? 'table' : sort, identity }));
  return outline;
}

function readClause(outline: Outline, clause: Token[]): void {
  outline.clauses.push(keywordsOf(clause));
  const verb = clause[0]?.word;
  const saysColumn = clause[1]?.word === 'column';
  const rest = clause.slice(saysColumn ? 2 : 1);
  const name = rest[0]?.value ?? '';
  if (!saysColumn && NOT_A_COLUMN.test(rest[0]?.word ?? '')) return;
  if (verb === 'add') outline.added.push(...(rest[0]?.type === '(' ? columnsIn(rest, 0) : [columnOf(rest)]));
  else if (verb === 'drop') outline.droppedColumns.push(name);
  else if (verb === 'modify') outline.modified.push(columnOf(rest));
  else if (verb === 'change') {
    const now = columnOf(rest.slice(1));
    outline.modified.push({ name, type: now.type });
    if (now.name !== name) outline.renamedColumns.push({ from: name, to: now.name });
  } else if (verb === 'rename' && saysColumn) outline.renamedColumns.push({ from: name, to: rest[2]?.value ?? '' });
  else if (verb === 'rename')
    outline.renamedTables.push({ from: outline.name, to: rest.findLast(isName)?.value ?? '' });
}

function keywordsOf(tokens: Token[]): string {
  const words: string[] = [];
  for (let at = 0; at < tokens.length; at++) {
    words.push(tokens[at]?.word || '?');
    if (tokens[at]?.type === '(') at = closing(tokens, at);
  }
  return words.join(' ');
}

function columnsIn(tokens: Token[], open: number): Column[] {
  const items = splitAtCommas(tokens.slice(open + 1, closing(tokens, open)));
  return items.filter(([first]) => isName(first) && !NOT_A_COLUMN.test(first.word)).map(columnOf);
}

export function columnOf(tokens: Token[]): Column {
  const word = tokens[1]?.word ?? '';
  const base = SYNONYMS[word] ?? word;
  const end = tokens[2]?.type === '(' ? closing(tokens, 2) + 1 : 2;
  // An integer's width is only for display.
  const size = base.endsWith('int') ? [] : tokens.slice(2, end).map(({ text }) => text);
  const sign = tokens[end]?.word === 'unsigned' ? ' unsigned' : '';
  return { name: tokens[0]?.value ?? '', type: base + size.join('') + sign };
}

/** As SQL. Null where the column has none but NULL. */
export function defaultOf(column: Token[]): string | null {
  const from = column.findIndex(({ word }) => word === 'default') + 1;
  if (from === 0 || column[from]?.word === 'null') return null;
  let end = from;
  do end = column[end]?.type === '(' ? closing(column, end) + 1 : end + 1;
  while (column[end] && column[end]?.start === column[end - 1]?.end);
  return textOf(column.slice(from, end));
}

const LADDERS = [/^(tiny|small|medium|)int|^(big)int/, /^(tiny|medium|long|)text$/, /^(tiny|medium|long|)blob$/];
const SIZES = ['tiny', 'small', 'medium', '', 'big'];
const TEXT_SIZES = ['tiny', '', 'medium', 'long'];

/** Whether every value of one type is the same value in the other. */
export function holdsAllOf(type: string, earlier: string): boolean {
  if (type === earlier || (/^(enum|set)\(/.test(earlier) && type.startsWith(`${earlier.slice(0, -1)},`))) return true;
  const [length, earlierLength] = [type, earlier].map((text) => Number(/^varchar\((\d+)\)$/.exec(text)?.[1]));
  if (earlierLength) return length ? length >= earlierLength : /^(medium|long|)text$/.test(type);
  if (type.endsWith('unsigned') !== earlier.endsWith('unsigned')) return false;
  return LADDERS.some((ladder, index) => {
    const [now, before] = [type, earlier].map((text) => ladder.exec(text));
    const rank = (match: RegExpExecArray): number => (index ? TEXT_SIZES : SIZES).indexOf(match[1] ?? match[2] ?? '');
    return now && before && rank(now) >= rank(before);
  });
}
