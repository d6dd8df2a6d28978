/** Compares a restored database with the dump that it was made from. */

import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { plural } from '../../../../shared/client/plural.js';
import type { Bytes } from '../../../engine/dumps.js';
import type { Services } from '../../../services.js';
import { LIFT_FOR_AGENT } from '../databases/row-security.js';
import { streamProgram } from '../servers/client-program.js';
import { withDatabase } from '../servers/connections.js';
import { type Entry, openArchive, stagesOf } from './archive.js';
import { dumpDatabase } from './dump.js';
import { wideSearchPathSql } from './search-paths.js';

/** The kinds of entry that every version of pg_dump lists alike. */
const OBJECT =
  /^(TABLE|VIEW|MATERIALIZED VIEW|SEQUENCE|INDEX|(FK )?CONSTRAINT|TRIGGER|POLICY|FUNCTION|TYPE|DOMAIN) (?!DATA |SET |ATTACH |OWNED BY )/;
const NAME = '(?:"(?:[^"]|"")*"|\\w+)';
const COPY = new RegExp(`^COPY (${NAME}\\.${NAME}) (?:\\(${NAME}(?:, ${NAME})*\\))? FROM stdin;\n$`);
const END_OF_ROWS = '\\.\n';
const NEWLINE = 10;

/** A row may be put into another partition than it came from, so partitions are counted together. */
const TOTALS = `
  SELECT coalesce(pg_partition_root(c.oid), c.oid::regclass)::text AS name, sum(rows)::bigint AS rows,
    bool_or(relispartition OR relkind = 'p') AS partitioned
  FROM unnest($1::regclass[], $2::bigint[]) dumped (id, rows) JOIN pg_class c ON c.oid = id GROUP BY 1`;

/** Resolves to the first difference in objects or in a table's count of rows, as a phrase. */
export async function findDifference(
  services: Services,
  database: PlacedDatabase,
  dump: Bytes,
): Promise<string | undefined> {
  const archive = await openArchive(services, dump);
  let counts: Map<string, number>;
  try {
    const tables = stagesOf(archive.entries).rows.filter(({ text }) => text.startsWith('TABLE DATA '));
    counts = await countRows(streamProgram(services, archive.restoreCall(['--file=-'], tables)));
    await archive.finish();
  } finally {
    archive.close();
  }
  const restored = await openArchive(services, dumpDatabase(services, database, { schemaOnly: true }));
  await restored.finish().finally(restored.close);
  const present = new Set(objectsIn(restored.entries));
  const missing = objectsIn(archive.entries).find((object) => !present.has(object));
  return missing ? `it lacks ${missing}` : compareCounts(services, database, counts);
}

function objectsIn(entries: Entry[]): string[] {
  return entries.filter(({ text }) => OBJECT.test(text)).map(({ text }) => text.slice(0, text.lastIndexOf(' ')));
}

async function compareCounts(
  services: Services,
  database: PlacedDatabase,
  counts: Map<string, number>,
): Promise<string | undefined> {
  const { totals, widePath } = await withDatabase(services, database, 'superuser', async (client) => ({
    totals: (await client.query(TOTALS, [[...counts.keys()], [...counts.values()]])).rows,
    widePath: await wideSearchPathSql(client),
  }));
  return withDatabase(services, database, 'agent', async (client) => {
    await client.query(`${widePath}; SET max_parallel_workers_per_gather = 0; BEGIN; ${LIFT_FOR_AGENT}`);
    for (const { name, rows, partitioned } of totals) {
      const { count } = (await client.query(`SELECT count(*) FROM ${partitioned ? '' : 'ONLY'} ${name}`)).rows[0];
      if (count !== rows) return `table ${name} has ${plural(count, 'row')}, not ${rows}`;
    }
    return undefined;
  });
}

/** By table, the rows in pg_restore's script. A row is one line, and may be too long to keep. */
async function countRows(script: Bytes): Promise<Map<string, number>> {
  const counts = new Map<string, number>();
  let table: string | undefined;
  let line: Buffer[] = [];
  let length = 0;
  for await (const chunk of script) {
    for (let start = 0; start < chunk.length; ) {
      const end = chunk.indexOf(NEWLINE, start) + 1 || chunk.length;
      length += end - start;
      if (!table || length <= END_OF_ROWS.length) line.push(chunk.subarray(start, end));
      start = end;
      if (chunk[end - 1] !== NEWLINE) break;
      if (!table) {
        const text = Buffer.concat(line).toString();
        table = COPY.exec(text)?.[1];
        // A name may hold a line break.
        if (!table && text.startsWith('COPY ')) continue;
        if (table) counts.set(table, counts.get(table) ?? 0);
      } else if (length === END_OF_ROWS.length && Buffer.concat(line).toString() === END_OF_ROWS) table = undefined;
      else counts.set(table, (counts.get(table) ?? 0) + 1);
      [line, length] = [[], 0];
    }
  }
  if (line.length > 0 || table) throw new Error("The dump's rows could not be counted.");
  return counts;
}
