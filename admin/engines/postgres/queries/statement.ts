import { LRUCache } from 'lru-cache';
import type { SqlFacts } from '../../../../shared/engines/postgres/sql/facts.js';
import { scanSql } from '../../../../shared/engines/postgres/sql/scan.js';
import { ApiError } from '../../../../shared/errors.js';

const knownFacts = new LRUCache<string, SqlFacts>({
  max: 5_000,
  maxSize: 2 * 1024 * 1024,
  maxEntrySize: 8 * 1024,
  sizeCalculation: (_, text) => text.length + 1,
});

export interface Statement {
  text: string;
  /** Each parameter as the JSON text that the caller sent. */
  params: string[];
  facts: SqlFacts;
}

export function statementOf(text: string, params: string[]): Statement {
  return { text, params, facts: factsOf(text) };
}

function factsOf(text: string): SqlFacts {
  const known = knownFacts.get(text);
  if (known) return known;
  const bytes = Buffer.from(text);
  const facts = scanSql(bytes, 0, bytes.length);
  if (changesEncoding(facts)) {
    throw new ApiError('bad_request', 'SQL over HTTP is always UTF-8; leave out the change of client_encoding.');
  }
  knownFacts.set(text, facts);
  return facts;
}

function changesEncoding({ statements }: SqlFacts): boolean {
  return statements
    .flatMap(({ settings }) => settings ?? [])
    .some(({ name, reset, value = '' }) => name === 'client_encoding' && !reset && !/^(utf-?8|unicode)$/.test(value));
}
