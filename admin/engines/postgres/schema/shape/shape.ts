import { readFileSync } from 'node:fs';
import type pg from 'pg';
import type { StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import { EXCERPT_LENGTH, excerpt } from '../../../../blueprints/phrases.js';

const SHAPE = readFileSync(new URL('./shape.sql', import.meta.url), 'utf8');
const CONTEXT_LENGTH = 40;
const LOCK_WAIT = '5s';
/** Definitions must print alike everywhere. Compiling the query would take far longer than running it. */
const NEUTRAL_SETTINGS = `SET search_path = pg_catalog; SET TimeZone = UTC; SET DateStyle = ISO;
  SET IntervalStyle = postgres; SET standard_conforming_strings = on; SET bytea_output = hex;
  SET extra_float_digits = 1; SET quote_all_identifiers = off; SET jit = off; SET lock_timeout = '${LOCK_WAIT}'`;

/** A table, a column, a default, a grant: see `shape.sql`. */
export interface Part {
  kind: string;
  name: string;
  definition: string;
  removal: string;
}

export interface Shape extends StoredShape {
  details: Map<string, Part>;
}

export interface Difference {
  label: string;
  expected: string | undefined;
  actual: string | undefined;
}

/** Leaves the session with `search_path` at `pg_catalog`. */
export async function readShape(client: pg.Client): Promise<Shape> {
  await client.query(NEUTRAL_SETTINGS);
  const { rows } = await client.query<Part>(SHAPE);
  const version = await client.query("SELECT current_setting('server_version_num')::int / 10000 AS major");
  const details = new Map(rows.map((part) => [`${part.kind} ${part.name}`, part]));
  const parts = Object.fromEntries([...details].map(([label, { definition }]) => [label, definition]));
  return { major: version.rows[0].major, parts, details };
}

export function stored({ major, parts }: Shape): StoredShape {
  return { major, parts };
}

/** One part as it is now, in a session on which `readShape` has run. */
export async function readDefinition(client: pg.Client, { kind, name }: Part): Promise<string | undefined> {
  const one = `SELECT definition FROM (${SHAPE}) part WHERE kind = $1 AND name = $2`;
  return (await client.query<Part>(one, [kind, name])).rows[0]?.definition;
}

export function compareShapes(expected: StoredShape, actual: StoredShape): Difference[] {
  return [...new Set([...Object.keys(expected.parts), ...Object.keys(actual.parts)])]
    .map((label) => ({ label, expected: expected.parts[label], actual: actual.parts[label] }))
    .filter((difference) => comparable(difference.expected) !== comparable(difference.actual));
}

/** A dump and restore moves the casts in `varchar_column IN (…)` without changing its meaning. */
function comparable(definition: string | undefined): string | undefined {
  return definition?.replace(/(?<=::character varying\]?)::text(\[\])?/g, '');
}

/** One phrase each, such as "index public.a is missing". What follows from a missing or extra table is left out. */
export function describeDifferences(differences: Difference[]): string[] {
  const whole = differences
    .filter(({ label, expected, actual }) => /^(table|view|sequence|column) /.test(label) && !(expected && actual))
    .map(({ label }) => ({ label, name: label.slice(label.indexOf(' ') + 1) }));
  const follows = (label: string): boolean =>
    whole.some(
      (other) => other.label !== label && (label.endsWith(` ${other.name}`) || label.includes(` ${other.name}.`)),
    );
  return differences
    .filter(({ label }) => !follows(label))
    .map(({ label, expected, actual }) => {
      if (actual === undefined) return `${label} is missing`;
      if (expected === undefined) return `${label} is extra`;
      const [is, not] = fromFirstDifference(actual, expected);
      return `${label} is ${is}, not ${not}`;
    });
}

/** Quotes two texts. Long ones are quoted from a little ahead of where they part. */
function fromFirstDifference(...texts: [string, string]): string[] {
  const [a = '', b = ''] = texts.map((text) => text.replace(/\s+/g, ' ').trim());
  if (a === b) return texts.map((text, index) => `${excerpt(text)}${index > 0 ? ' (they differ in spacing)' : ''}`);
  let same = 0;
  while (a[same] === b[same]) same++;
  const start = same < EXCERPT_LENGTH - CONTEXT_LENGTH ? 0 : same - CONTEXT_LENGTH;
  return [a, b].map((text) => excerpt(start > 0 ? `…${text.slice(start).replace(/^\p{Surrogate}/u, '')}` : text));
}
