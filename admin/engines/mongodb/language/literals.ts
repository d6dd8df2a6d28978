/** In an expression the server reads text that begins with `$` as a field's path. A parameter must stay a value there. */

import type { Document } from 'bson';
import { documentOf, isDocument } from './values.js';

/** Such a text from a parameter, which is told by its class from one that the statement's author wrote. */
class DollarText {
  constructor(private readonly text: string) {}

  toBSON(): string {
    return this.text;
  }

  toString(): string {
    return this.text;
  }
}

type Rewrite = (value: unknown) => unknown;

export function markDollars(param: unknown): unknown {
  if (typeof param === 'string') return param.startsWith('$') ? new DollarText(param) : param;
  return within(param, () => markDollars);
}

/** Puts `$literal` around each marked text that stands in an expression. */
export function withLiterals(command: Document): Document {
  return options(command) as Document;
}

/** Rewrites the items of an array, or the fields of a document by their names. */
function within(value: unknown, by: (name: string) => Rewrite | undefined): unknown {
  if (Array.isArray(value)) return value.map((item) => by('')?.(item) ?? item);
  if (!isDocument(value)) return value;
  return documentOf(Object.entries(value).map(([name, inner]) => [name, by(name)?.(inner) ?? inner]));
}

const options: Rewrite = (value) => within(value, (name) => (name === '' ? options : OPTIONS.get(name)));
const query: Rewrite = (value) => within(value, (name) => (name === '$expr' ? expression : query));
const stage: Rewrite = (value) => within(value, (name) => STAGES.get(name) ?? expression);
/** An update that is no array holds no expression. */
const pipeline: Rewrite = (value) => (Array.isArray(value) ? value.map(stage) : value);
const expression: Rewrite = (value) =>
  value instanceof DollarText
    ? { $literal: value }
    : within(value, (name) => (name === '$literal' ? undefined : name === '$elemMatch' ? query : expression));

const named = (names: string, rewrite: Rewrite): [string, Rewrite][] => names.split(' ').map((name) => [name, rewrite]);

/** The fields of commands, of their statements, and of the stages that take options. */
const OPTIONS = new Map([
  ...named('explain updates deletes', options),
  ...named('filter query q arrayFilters validator restrictSearchWithMatch', query),
  ...named('pipeline u update whenMatched', pipeline),
  ...named('projection fields let c startWith', expression),
]);

const STAGES = new Map([
  ...named('$match', query),
  ...named('$lookup $graphLookup $unionWith $merge $geoNear', options),
  ...named('$facet', (value) => within(value, () => pipeline)),
]);
