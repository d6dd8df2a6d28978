import { readFileSync } from 'node:fs';
import type pg from 'pg';
import type { StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import { type Difference, differingParts } from '../../../../blueprints/differences.js';

const SHAPE = readFileSync(new URL('./shape.sql', import.meta.url), 'utf8');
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
  return differingParts(expected, actual).filter(
    (difference) => comparable(difference.expected) !== comparable(difference.actual),
  );
}

/** A dump and restore moves the casts in `varchar_column IN (…)` without changing its meaning. */
function comparable(definition: string | undefined): string | undefined {
  return definition?.replace(/(?<=::character varying\]?)::text(\[\])?/g, '');
}
