/**
 * `TRUNCATE … RESTART IDENTITY`, which Knex sends for every truncate, needs the owner of the table's sequences. No
 * client of a tenant is, so there a procedure of the owner's runs in its place.
 */
import { Lexer } from '../../../../shared/engines/postgres/sql/lexer.js';
import type { Sql } from '../sql/sql.js';
import { replaceStatements } from './stand-ins.js';

const ENDING = /(?:^| )restart identity( cascade| restrict)?$/i;
const PLAIN_NAME = /^(?:[\w$\x80-\xff]+|"[^\\]+")$/;

/** The text with each such statement replaced, if it has one. */
export function withOwnersTruncate(sql: Sql): string | undefined {
  return replaceStatements(sql, 'TRUNCATE', callFor);
}

/** Undefined for any form but a list of plain names, so for ONLY too. */
function callFor(statement: string): string | undefined {
  const lexer = new Lexer(Buffer.from(statement, 'latin1'));
  const words: string[] = [];
  while (lexer.next() !== 'end') words.push(statement.slice(lexer.start, lexer.end));
  const [restarts, behaviour = ''] = ENDING.exec(words.slice(-3).join(' ')) ?? [];
  if (!restarts) return undefined;
  const tables = [''];
  for (const word of words.slice(/^table$/i.test(words[1] ?? '') ? 2 : 1, behaviour ? -3 : -2)) {
    if (word === ',') tables.push('');
    else if (word === '.' || (PLAIN_NAME.test(word) && /^$|\.$/.test(tables.at(-1) ?? '')))
      tables.push(tables.pop() + word);
    else return undefined;
  }
  if (tables.some((name) => /^$|^\.|\.$/.test(name))) return undefined;
  const names = tables.map((name) => `'${name.replaceAll("'", "''")}'`);
  return `CALL _tenantry.truncate(ARRAY[${names}]::pg_catalog.regclass[], ${/cascade/i.test(behaviour)})`;
}
