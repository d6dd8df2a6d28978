import pg from 'pg';
import { isUnreachable } from '../../../../../shared/catalog/errors.js';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { EngineError } from '../../../../engine/errors.js';
import type { FillTenant, Split, Survey } from '../../../../engine/imports.js';
import type { SourceLogin } from '../../../../imports/source-login.js';
import { type Plan, type PlannedTable, planSplit, splitTables } from '../../../../imports/split/plan.js';
import { ownRows, type RowCounts, type Source, surveySource } from '../../../../imports/split/survey.js';
import type { Services } from '../../../../services.js';
import { throwAsEngineError } from '../../errors.js';
import { withDatabase } from '../../servers/connections.js';
import { blameSource } from '../source/connect.js';
import { dialect } from './dialect.js';
import { loadTenant } from './load.js';
import { readSequenceValues } from './sequences.js';
import { type Snapshot, withSnapshot } from './snapshot.js';
import { referenceRows, SortedRows } from './source-rows.js';
import { readTables, type SecuredTable } from './structure.js';

const MISSING_TABLE_OR_COLUMN = ['42P01', '42703', '3F000'];

export async function withSource<Result>(
  services: Services,
  { login, split, target }: { login: SourceLogin; split: Split; target?: PlacedDatabase },
  work: (survey: () => Promise<Survey>) => Promise<Result>,
): Promise<Result> {
  const targets = target && (await withDatabase(services, target, 'owner', readTables).catch(throwAsEngineError));
  return withSnapshot(services, login, async (snapshot) => {
    const { client } = snapshot;
    const found = await readTables(client).catch(blameSource);
    const plan = planSplit(found, split, targets);
    plan.warnings.push(...(await warningsOf(client, plan, targets ?? found).catch(blameSource)));
    const source: Source = { dialect, query: (sql) => client.query(sql).then(({ rows }) => rows, blameSource) };
    return work(() =>
      surveySource(source, plan, (counts, values) => startCopy(services, snapshot, plan, counts, values)),
    );
  });
}

async function warningsOf(source: pg.Client, { tables }: Plan, targets: SecuredTable[]): Promise<string[]> {
  const warnings: string[] = [];
  const largeObjects = await source.query('SELECT FROM pg_largeobject_metadata LIMIT 1');
  if (largeObjects.rowCount) warnings.push('The source has large objects, which are not copied.');
  const secured = tables
    .filter(({ sql, leftOut }) => !leftOut && targets.some((target) => target.sql === sql && target.rowSecurity))
    .map(({ name }) => name);
  if (secured.length > 0) {
    warnings.push(
      `Row-level security is on for ${secured.join(', ')}, so tenants' clients see only the rows that a policy admits. ` +
        'Where it only kept customers apart, disable it in the workspace and deploy.',
    );
  }
  return warnings;
}

async function startCopy(
  services: Services,
  snapshot: Snapshot,
  plan: Plan,
  survey: RowCounts,
  values: string[],
): Promise<FillTenant> {
  const sequences = await readSequenceValues(snapshot.client).catch(blameSource);
  const forReferences = survey.references.size > 0 ? await snapshot.join() : snapshot.client;
  const split = splitTables(plan);
  const sorted = new SortedRows(snapshot.client, split, values);
  return (value, database, commit) =>
    withDatabase(services, database, 'agent', async (client) => {
      const counts = new Map([...survey.references, ...(survey.tenants.get(value) ?? [])]);
      const rowsOf = (table: PlannedTable): AsyncGenerator<Buffer> =>
        table.routing === 'reference' ? referenceRows(forReferences, table) : sorted.of(value, table);
      const loaded = await loadTenant(client, { split, sequences, counts, rowsOf });
      if (loaded.occupied !== undefined) {
        return (await wasCommitted(client, database.id, commit.earlierMark)) ? {} : loaded;
      }
      const { xid } = (await client.query('SELECT pg_catalog.pg_current_xact_id()::text AS xid')).rows[0];
      await commit.before(`${database.id} ${xid}`, ownRows(survey, value), loaded.notes);
      await client.query('COMMIT');
      return {};
    }).catch(explain);
}

async function wasCommitted(client: pg.Client, databaseId: string, mark: string | null): Promise<boolean> {
  const [markedDatabase, xid] = mark?.split(' ') ?? [];
  if (markedDatabase !== databaseId) return false;
  return (await client.query('SELECT pg_catalog.pg_xact_status($1) AS status', [xid])).rows[0].status === 'committed';
}

function explain(error: unknown): never {
  if (!(error instanceof pg.DatabaseError) || isUnreachable(error)) throwAsEngineError(error);
  const wayOut = MISSING_TABLE_OR_COLUMN.includes(error.code ?? '')
    ? "Deploy the workspace's changes, then import again."
    : 'Mend the rows or the schema, then import again.';
  const message = `${error.message}. ${error.detail?.slice(0, 300) ?? ''} ${wayOut}`.replace('  ', ' ');
  throw new EngineError('rejected', message, error.code);
}
