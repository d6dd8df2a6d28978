/** Says in MySQL 8's words what MariaDB and older servers write otherwise. */
import { closing, splitAtCommas } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { type Token, tokenize } from '../../../../../shared/engines/mysql/sql/tokens.js';

const GONE_MODES = /^(NO_AUTO_CREATE_USER|NO_(KEY|TABLE|FIELD)_OPTIONS)$/i;
const MARIADB_COLLATION = /^(utf8mb[34])_uca1400_(?:nopad_)?(ai_ci|as_ci|as_cs)$/;
const TIME_NOW = /^(current_timestamp|now|localtime|localtimestamp)$/;
export const TAKES_NO_LITERAL_DEFAULT = /^((tiny|medium|long)?(text|blob)|json)\b/i;

interface Edit {
  first: Token;
  last: Token;
  text: string;
}

export function modernize(sql: string, kind: string): string {
  const tokens = tokenize(sql);
  const edits = tokens.flatMap((token, at): Edit | [] => {
    const [, charset, accents] = MARIADB_COLLATION.exec(token.word) ?? [];
    if (charset) return replace(token, charset === 'utf8mb4' ? `utf8mb4_0900_${accents}` : 'utf8mb3_unicode_520_ci');
    if (kind === 'SET' && token.type === 'string' && tokens[at - 2]?.word === 'sql_mode') {
      const modes = token.value.split(',');
      const kept = modes.filter((mode) => !GONE_MODES.test(mode.trim()));
      return kept.length < modes.length ? replace(token, `'${kept.join().replace(/[^\w,]/g, '')}'`) : [];
    }
    return [];
  });
  if (kind === 'CREATE TABLE') edits.push(...tableEdits(sql, tokens));
  return edited(sql, edits);
}

/** MariaDB dumps the values of generated columns too, which MySQL refuses. `table` is the CREATE TABLE. */
export function withoutGeneratedValues(insert: string, table: string): string {
  const listAt = (tokens: Token[], open: number): Token[][] =>
    splitAtCommas(tokens.slice(open + 1, closing(tokens, open)));
  const firstList = (tokens: Token[]): Token[][] =>
    listAt(
      tokens,
      tokens.findIndex(({ type }) => type === '('),
    );
  const columns = firstList(tokenize(table)).filter(([name]) => name?.type === 'quoted');
  const generated = columns.flatMap((line) => (line.some(({ word }) => word === 'generated') ? line[0]?.value : []));
  const tokens = tokenize(insert);
  const values = tokens.findIndex(({ word }) => word === 'values');
  if (values < 0) return insert;
  const names = (tokens[values - 1]?.type === ')' ? firstList(tokens) : columns).map(([name]) => name?.value);
  const edits: Edit[] = [];
  for (let open = values + 1; tokens[open]?.type === '('; open = closing(tokens, open) + 2) {
    for (const [at, value] of listAt(tokens, open).entries()) {
      const [first, last] = [value[0], value.at(-1)];
      if (first && last && generated.includes(names[at])) edits.push({ first, last, text: 'DEFAULT' });
    }
  }
  return edited(insert, edits);
}

function edited(sql: string, edits: Edit[]): string {
  let [text, from] = ['', 0];
  for (const edit of edits.sort((a, b) => a.first.start - b.first.start)) {
    if (edit.first.start < from) continue;
    text += sql.slice(from, edit.first.start) + edit.text;
    from = edit.last.end;
  }
  return text + sql.slice(from);
}

function tableEdits(sql: string, tokens: Token[]): Edit[] {
  const edits: Edit[] = [];
  const edit = (first: number, last: number, change: (text: string) => string): void => {
    const [from, to] = [tokens[first], tokens[last]];
    if (from && to) edits.push({ first: from, last: to, text: change(sql.slice(from.start, to.end)) });
  };
  // Without it the server says that the table exists, and so can the report.
  if (tokens[2]?.word === 'if') edit(2, 4, () => '');
  let [depth, type] = [0, ''];
  for (const [at, token] of tokens.entries()) {
    const [next, third] = [tokens[at + 1], tokens[at + 2]];
    if (token.type === '(') depth++;
    else if (token.type === ')') depth--;
    if (depth === 1 && (token.type === '(' || token.type === ',')) type = third?.word ?? '';
    if (depth === 1 && token.word === 'default' && next) {
      // MariaDB needs no parentheses around a call, or around a value for a long column.
      if (next.word && third?.type === '(' && !TIME_NOW.test(next.word))
        edit(at + 1, closing(tokens, at + 2), (call) => `(${call})`);
      else if (next.type === 'string' && TAKES_NO_LITERAL_DEFAULT.test(type))
        edit(at + 1, at + 1, (value) => `(${value})`);
    }
    if (depth > 0 || next?.type !== '=') continue;
    const option = `${token.word}=${third?.value.toLowerCase()}`;
    // Backups, moves and splits need transactions.
    if (/^engine=(myisam|aria)$/.test(option)) edit(at + 2, at + 2, () => 'InnoDB');
    else if (/^(page_checksum=|transactional=|row_format=(fixed|page)$)/.test(option)) edit(at, at + 2, () => '');
  }
  return edits;
}

function replace(token: Token, text: string): Edit {
  return { first: token, last: token, text };
}
