import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import type { SqlFacts } from '../../../../shared/engines/postgres/sql/facts.js';
import { scanSql } from '../../../../shared/engines/postgres/sql/scan.js';
import { ApiError } from '../../../../shared/errors.js';
import { memberOf, partsOf } from '../../../../shared/raw-json.js';
import { word } from '../../../http/fields.js';

/** The protocol counts parameters in 16 bits. */
const MAX_PARAMETERS = 65_535;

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

export const statementFields = {
  query: z
    .string()
    .regex(/\S/, 'must hold an SQL statement')
    .refine((text) => !/[\0\p{Surrogate}]/u.test(text), 'cannot hold a NUL character or half of a surrogate pair'),
  params: z.array(z.unknown()).max(MAX_PARAMETERS).nullish(),
};

export const rowModeField = word(['object', 'array']).default('object');

/** `json` is the source text of `fields`. */
export function statementOf(fields: { query: string; params?: unknown[] | null }, json: string): Statement {
  const params = fields.params?.length ? partsOf(memberOf(json, 'params') ?? '[]') : [];
  return { text: fields.query, params, facts: factsOf(fields.query) };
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
