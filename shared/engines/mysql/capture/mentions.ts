/** What a statement's tokens name: tables, variables, routines and ids. */

import type { Token } from '../sql/tokens.js';

/** Knowing these only spares work: any other name before a parenthesis is looked up among the stored functions. */
const NOT_STORED = new Set(
  `select from join where and or not in on as by exists values over using union all any distinct when then else like between
  is having with do set if ifnull nullif coalesce count sum min max avg group_concat cast convert concat concat_ws lower upper
  length substring trim replace round floor abs now date year month day date_format database schema version user current_user
  connection_id last_insert_id found_rows row_count get_lock release_lock sleep char decimal json_extract json_unquote
  json_object json_array json_arrayagg row_number match against index key`.split(/\s+/),
);

export function isName(token: Token | undefined): token is Token {
  return token?.type === 'word' || token?.type === 'quoted';
}

/** The name that starts there, without its database, and where the tokens go on. */
export function nameAt(tokens: Token[], at: number): { name: string; database?: string; next: number } {
  const name = tokens[at]?.value ?? '';
  if (tokens[at + 1]?.type !== '.') return { name, next: at + 1 };
  return { database: name, name: tokens[at + 2]?.value ?? '', next: at + 3 };
}

/** The objects that a CREATE, ALTER or DROP names after the keyword for their sort. */
export function namesAfter(tokens: Token[], keyword: RegExp): string[] {
  let at = tokens.findIndex(({ word }) => keyword.test(word)) + 1;
  if (tokens[at]?.word === 'if') at += tokens[at + 1]?.word === 'not' ? 3 : 2;
  const names: string[] = [];
  for (let more = true; more; more = tokens[at++]?.type === ',') {
    const { name, next } = nameAt(tokens, at);
    names.push(name);
    at = next;
  }
  return names;
}

/** The first table of each FROM, and those that are joined. Other databases' are left out. */
export function tablesRead(tokens: Token[], database: string): string[] {
  const tables: string[] = [];
  // EXTRACT and TRIM have a FROM too.
  const inQuery = [true];
  for (const [at, { type, word }] of tokens.entries()) {
    if (type === '(') inQuery.push(false);
    else if (type === ')') inQuery.pop();
    else if (word === 'select') inQuery[inQuery.length - 1] = true;
    const leads = word === 'from' ? inQuery.at(-1) : /^((straight_)?join|table|handler)$/.test(word);
    if (!leads) continue;
    let first = at + 1;
    while (tokens[first]?.type === '(') first++;
    if (!isName(tokens[first]) || /^(dual|select|with)$/.test(tokens[first]?.word ?? '')) continue;
    const table = nameAt(tokens, first);
    if ((table.database ?? database) === database && tokens[table.next]?.type !== '(') tables.push(table.name);
  }
  return tables;
}

/** In lower case, the names that may be those of stored routines. */
export function routinesCalled(tokens: Token[]): string[] {
  const names = tokens.flatMap((token, at) => {
    if (token.word === 'call') return nameAt(tokens, at + 1).name;
    return isName(token) && tokens[at + 1]?.type === '(' && !NOT_STORED.has(token.word) ? token.value : [];
  });
  return [...new Set(names.map((name) => name.toLowerCase()))];
}

/** In lower case, each with its `@`. */
export function variablesIn(tokens: Token[]): string[] {
  return tokens.flatMap(({ type, value }) => (type === 'variable' ? `@${value.toLowerCase()}` : []));
}

export function variablesAssigned(tokens: Token[]): string[] {
  const isSet = tokens[0]?.word === 'set';
  let into = false;
  return variablesIn(
    tokens.filter(({ type, word }, at) => {
      into = word === 'into' || (into && (type === ',' || type === 'variable'));
      const startsItem = at === 1 || tokens[at - 1]?.type === ',';
      return into || tokens[at + 1]?.type === ':=' || (isSet && startsItem && tokens[at + 1]?.type === '=');
    }),
  );
}

/** The parts between the commas that stand outside all parentheses. */
export function splitAtCommas(tokens: Token[]): Token[][] {
  const parts: Token[][] = [[]];
  let depth = 0;
  for (const token of tokens) {
    if (token.type === '(') depth++;
    else if (token.type === ')') depth--;
    if (depth === 0 && token.type === ',') parts.push([]);
    else parts.at(-1)?.push(token);
  }
  return parts;
}

/** The index of the parenthesis that closes the one at `open`. */
export function closing(tokens: Token[], open: number): number {
  let depth = 0;
  for (let at = open; at < tokens.length; at++) {
    if (tokens[at]?.type === '(') depth++;
    else if (tokens[at]?.type === ')' && --depth === 0) return at;
  }
  return tokens.length;
}

const REFERENCE = /_[iI][dD]$|[a-z]I[dD]$/;

/** The values that a write gives to columns such as `role_id`, or compares those or `id` with. */
export function idsUsed(tokens: Token[]): string[] {
  const ids = tokens.flatMap((token, at) => {
    if (!isName(token) || !(REFERENCE.test(token.value) || token.value.toLowerCase() === 'id')) return [];
    if (tokens[at + 1]?.type === '=') return tokens.slice(at + 2, at + 3);
    return tokens[at + 1]?.word === 'in' ? tokens.slice(at + 3, closing(tokens, at + 2)) : [];
  });
  const open = tokens.findIndex(({ type }) => type === '(');
  const end = closing(tokens, open);
  if (open > 0 && /^values?$/.test(tokens[end + 1]?.word ?? '')) {
    const refers = splitAtCommas(tokens.slice(open + 1, end)).map((name) => REFERENCE.test(name.at(-1)?.value ?? ''));
    for (const row of refers.includes(true) ? splitAtCommas(tokens.slice(end + 2)) : []) {
      ids.push(...splitAtCommas(row.slice(1, -1)).flatMap((value, index) => (refers[index] ? value.slice(0, 1) : [])));
    }
  }
  return ids.flatMap(({ type, value }) => (type === 'number' || type === 'string' ? value : []));
}

const BEFORE_TABLE = /^(low_priority|high_priority|delayed|quick|ignore|into|table)$/;

/** Where a statement names several tables, as an UPDATE with a join does, any of them may be written. */
export function tablesWritten(tokens: Token[]): string[] {
  let at = 0;
  while (at < tokens.length && !/^(insert|replace|update|delete|truncate|into)$/.test(tokens[at]?.word ?? '')) {
    at = tokens[at]?.type === '(' ? closing(tokens, at) + 1 : at + 1;
  }
  const joins = /^(update|delete)$/.test(tokens[at++]?.word ?? '');
  while (BEFORE_TABLE.test(tokens[at]?.word ?? '')) at++;
  if (!joins) return at < tokens.length ? [nameAt(tokens, at).name] : [];
  const tables: string[] = [];
  for (let leads = true; at < tokens.length && !/^(set|where|order)$/.test(tokens[at]?.word ?? ''); at++) {
    const token = tokens[at] as Token;
    const isLead = token.type === ',' || /^(from|using|(straight_)?join)$/.test(token.word);
    if (token.type === '(') at = closing(tokens, at);
    else if (leads && !isLead) tables.push(nameAt(tokens, at).name);
    leads = isLead;
  }
  return [...new Set(tables)];
}
