import { listRelations, ofKind, type Relation } from './inventory.js';
import { firstRows, type Side } from './sides.js';

const LARGE_OBJECTS = "SELECT concat(count(*), ' ', sum(oid::bigint)) AS sum FROM pg_largeobject_metadata";

/** What can be hashed, and what can be counted, in some tens of milliseconds. */
const HASHED_BYTES = 4 * 1024 * 1024;
const COUNTED_BYTES = 32 * 1024 * 1024;

/** Each table costs time apart from its size. */
const RUNNING_SIZES = `
  SELECT name, sum(pg_table_size(name::regclass) + 32768) OVER (ORDER BY pg_table_size(name::regclass), name)::bigint AS bytes
  FROM unnest($1::text[]) name`;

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

export async function requireSameRelations(relations: Relation[], target: Side): Promise<void> {
  const arrived = new Set((await listRelations(target.superuser)).map(({ name }) => name));
  const missing = relations.find(({ name }) => !arrived.has(name));
  if (missing) throw new Error(`The copy lacks ${missing.name}.`);
}
