import type { Move } from '../../../../shared/catalog/tables/tenants.js';
import type { Services } from '../../../services.js';
import { suspendChecks } from '../dumps/checks.js';
import { analyze } from '../dumps/derived-data.js';
import { copyDatabase } from '../dumps/dump.js';
import { pinSearchPaths, wideSearchPathSql } from '../dumps/search-paths.js';
import { copyViews, type Fingerprints, takeFingerprints } from './carry-over.js';
import { fingerprintSchema, listRelations, ofKind, type Relation } from './inventory.js';
import { createSender, publish, withSlotSnapshot } from './publisher.js';
import { firstRows, type Side } from './sides.js';
import { requireSourceInReach, subscribe } from './subscriber.js';

const LARGE_OBJECTS = "SELECT concat(count(*), ' ', sum(oid::bigint)) AS sum FROM pg_largeobject_metadata";

/** What can be hashed, and what can be counted, in some tens of milliseconds. */
const HASHED_BYTES = 4 * 1024 * 1024;
const COUNTED_BYTES = 32 * 1024 * 1024;

/** Each table costs time apart from its size. */
const RUNNING_SIZES = `
  SELECT name, sum(pg_table_size(name::regclass) + 32768) OVER (ORDER BY pg_table_size(name::regclass), name)::bigint AS bytes
  FROM unnest($1::text[]) name`;

/** A verified copy that follows its source. */
export interface Subscription extends Baseline {
  source: Side;
  target: Side;

  /** Undoes, on the target's `superuser`, what was changed there for replication's sake. */
  readySql: string;
}

/** The source as the copy saw it. */
interface Baseline {
  relations: Relation[];
  schema: string;
  fingerprints: Fingerprints;
}

/** Copies the source as of the slot's snapshot, compares every row, and subscribes to what came after. */
export async function startSubscription(
  services: Services,
  move: Move,
  source: Side,
  target: Side,
): Promise<Subscription> {
  const slot = `${target.database.name}_move`;
  const sender = await createSender(source);
  await requireSourceInReach(target, sender);
  const widePath = await wideSearchPathSql(source.superuser);
  for (const { agent } of [source, target]) await agent.query(widePath);
  const relations = await listRelations(source.superuser);
  const reverts = await publish(services, move, source, relations);

  let readySql = '';
  const baseline = await withSlotSnapshot(services, source.database, slot, async (snapshot) => {
    await copyDatabase(services, source.database, target.database, { snapshot, withoutViews: true });
    // Changes are applied later than they were made, and without the settings and search path of their session.
    readySql = (await pinSearchPaths(target.superuser)) + (await suspendChecks(target.superuser));
    const readers = [source.superuser, source.agent];
    for (const reader of readers) {
      await reader.query(`BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET TRANSACTION SNAPSHOT '${snapshot}'`);
    }
    const verified = await verifyCopy(source, target, relations);
    for (const reader of readers) await reader.query('COMMIT');
    return verified;
  });
  await analyze(services, { owner: target.agent, superuser: target.superuser }, 'views');
  readySql += await subscribe(target, sender, slot);
  await target.superuser.query(reverts.join(';'));
  return { ...baseline, source, target, readySql };
}

export function schemaChanged(): Error {
  return new Error('The schema changed during the move.');
}

async function verifyCopy(source: Side, target: Side, published: Relation[]): Promise<Baseline> {
  const relations = await listRelations(source.superuser);
  const outline = (listed: Relation[]): string => listed.map(({ name, kind }) => `${kind} ${name}`).join('\n');
  if (outline(relations) !== outline(published)) throw schemaChanged();
  // A refresh shows through any snapshot, so the views are fingerprinted before they are read.
  const fingerprints = await takeFingerprints(source, relations);
  await copyViews(source, target, relations);
  await requireSameRelations(relations, target);
  await requireSameRows(source, target, relations);
  return { relations, schema: await fingerprintSchema(source.superuser), fingerprints };
}

export async function requireSameRows(source: Side, target: Side, relations: Relation[]): Promise<void> {
  const [expected, found] = await Promise.all([checksums(source, relations), checksums(target, relations)]);
  for (const [what, sum] of expected) {
    if (found.get(what) !== sum) throw new Error(`The copy differs from the source in ${what}.`);
  }
}

/** For when clients wait: hashes the smallest tables, counts the rows of the next, and leaves out the large ones. */
export async function compareSmallTables(source: Side, target: Side, relations: Relation[]): Promise<void> {
  const tables = ofKind(relations, 'replicated', 'copied');
  const { rows } = await source.superuser.query<{ name: string; bytes: number }>(RUNNING_SIZES, [
    tables.map(({ name }) => name),
  ]);
  const sizes = new Map(rows.map(({ name, bytes }) => [name, bytes]));
  const compared = tables.flatMap((table) => {
    const bytes = sizes.get(table.name) ?? 0;
    if (bytes > COUNTED_BYTES) return [];
    return bytes > HASHED_BYTES ? { ...table, columns: [] } : table;
  });
  await requireSameRows(source, target, compared);
}

/** Each table's row count and a hash of its `columns`, and which large objects there are. */
async function checksums({ agent, superuser }: Side, relations: Relation[]): Promise<Map<string, string>> {
  const tables = ofKind(relations, 'replicated', 'copied');
  const sums = await firstRows<{ sum: string }>(
    agent,
    tables.map(({ rows, columns }) => {
      const hash = columns.length > 0 ? `hashtextextended(ROW(${columns.join(', ')})::text COLLATE "C", 0)` : '0';
      return `SELECT concat(count(*), ' ', sum(${hash})) AS sum FROM ${rows}`;
    }),
  );
  const result = new Map(tables.map(({ name }, index) => [`table ${name}`, sums[index]?.sum ?? '']));
  return result.set('the large objects', (await superuser.query(LARGE_OBJECTS)).rows[0].sum);
}

async function requireSameRelations(relations: Relation[], target: Side): Promise<void> {
  const arrived = new Set((await listRelations(target.superuser)).map(({ name }) => name));
  const missing = relations.find(({ name }) => !arrived.has(name));
  if (missing) throw new Error(`The copy lacks ${missing.name}.`);
}
