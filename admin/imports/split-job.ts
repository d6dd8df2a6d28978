/** The split. A run that takes over reads a new snapshot, and goes on with the tenants that are still pending. */
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Import, ImportTenant } from '../../shared/catalog/tables/imports.js';
import { mapLimited } from '../../shared/concurrency.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { type Plan, planSplit, workspaceTables } from '../engines/postgres/imports/data/plan.js';
import { readSequenceValues } from '../engines/postgres/imports/data/sequences.js';
import { type Snapshot, withSnapshot } from '../engines/postgres/imports/data/snapshot.js';
import { referenceRows, SortedRows } from '../engines/postgres/imports/data/source-rows.js';
import { ownRows, type Survey, surveySource } from '../engines/postgres/imports/data/survey.js';
import { blameSource, SourceFailure } from '../engines/postgres/imports/source/connect.js';
import { type Job, PermanentFailure } from '../jobs/job.js';
import type { Services } from '../services.js';
import { nameTenants } from './tenant-names.js';
import { type Destination, ensureTenant, fillTenant } from './tenant-steps.js';

const TENANTS_CREATED_AT_ONCE = 2;
const ROWS_PER_INSERT = 1_000;

export const splitData: Job<{ importId: string }> = {
  name: 'imports.split',
  tries: 6,
  async run(services, { importId }): Promise<void> {
    const { catalog, vault } = services;
    const unfinished = catalog.updateTable('imports').where('id', '=', importId).where('finished_at', 'is', null);
    const job = await unfinished.set({ status: 'running' }).returningAll().executeTakeFirst();
    if (!job?.sealed_login) return;
    const destination = await findDestination(services, job);
    const login = JSON.parse(vault.decrypt(job.sealed_login));
    await withSnapshot(services, login, (snapshot) => split(destination, job, snapshot)).catch((error: unknown) => {
      const isRefusal = error instanceof ApiError && error.code === 'bad_request' && !(error instanceof SourceFailure);
      throw isRefusal ? new PermanentFailure(error.message) : error;
    });
    if ((await pendingTenants(catalog, importId)).length > 0) {
      throw new Error('Some tenants were not ready, or their server could not be reached; import again to fill them.');
    }
    await finish(catalog, importId, null);
  },
  giveUp: ({ catalog }, { importId }, reason): Promise<void> => finish(catalog, importId, reason),
};

async function findDestination(services: Services, { workspace_id }: Import): Promise<Destination> {
  const workspaces = services.catalog.selectFrom('workspaces').selectAll().where('id', '=', workspace_id);
  const workspace = await workspaces.executeTakeFirstOrThrow();
  const projects = services.catalog.selectFrom('projects').selectAll().where('id', '=', workspace.project_id);
  return { services, workspace, project: await projects.executeTakeFirstOrThrow() };
}

async function split(destination: Destination, job: Import, snapshot: Snapshot): Promise<void> {
  const { services } = destination;
  const plan = await planSplit(snapshot.client, job, await workspaceTables(services, job.workspace_id));
  const survey = await surveySource(snapshot.client, plan);
  await recordSurvey(destination, job.id, survey);
  const wanted = await pendingTenants(services.catalog, job.id);
  await mapLimited(wanted, TENANTS_CREATED_AT_ONCE, (item) => ensureTenant(destination, item));
  const created = (await pendingTenants(services.catalog, job.id)).filter(({ tenant_id }) => tenant_id);
  await fillTenants(destination, created, { snapshot, plan, survey });
}

async function recordSurvey(
  { services: { catalog }, project }: Destination,
  importId: string,
  survey: Survey,
): Promise<void> {
  const given = await catalog.selectFrom('import_tenants').selectAll().where('import_id', '=', importId).execute();
  const named = await nameTenants(catalog, project.id, [...survey.tenants.keys()], given);
  const rows = named.map((tenant) => ({ ...tenant, import_id: importId, rows: ownRows(survey, tenant.routing_value) }));
  await catalog.transaction().execute(async (transaction) => {
    await transaction.updateTable('imports').set({ findings: survey.findings }).where('id', '=', importId).execute();
    for (let at = 0; at < rows.length; at += ROWS_PER_INSERT) {
      const insert = transaction.insertInto('import_tenants').values(rows.slice(at, at + ROWS_PER_INSERT));
      await insert.onConflict((conflict) => conflict.doNothing()).execute();
    }
  });
}

async function fillTenants(
  destination: Destination,
  items: ImportTenant[],
  { snapshot, plan, survey }: { snapshot: Snapshot; plan: Plan; survey: Survey },
): Promise<void> {
  const sequences = await readSequenceValues(snapshot.client).catch(blameSource);
  const forReferences = survey.references.size > 0 ? await snapshot.join() : snapshot.client;
  const split = plan.tables.filter(({ routing, leftOut }) => routing !== 'reference' && !leftOut);
  const sorted = new SortedRows(
    snapshot.client,
    split,
    items.map(({ routing_value }) => routing_value),
  );
  for (const item of items) {
    await fillTenant(destination, item, {
      split,
      sequences,
      counts: new Map([...survey.references, ...(survey.tenants.get(item.routing_value) ?? [])]),
      rowsOf: (table) =>
        table.routing === 'reference' ? referenceRows(forReferences, table) : sorted.of(item.routing_value, table),
    });
  }
}

function pendingTenants(catalog: Catalog, importId: string): Promise<ImportTenant[]> {
  const items = catalog.selectFrom('import_tenants').selectAll().where('import_id', '=', importId);
  return items.where('status', '=', 'pending').orderBy('name').execute();
}

/** Ends the import, and forgets the source's password. */
async function finish(catalog: Catalog, importId: string, error: string | null): Promise<void> {
  await catalog.transaction().execute(async (transaction) => {
    const failed = await transaction
      .updateTable('import_tenants')
      .set({ status: 'failed', note: sql`CASE status WHEN 'failed' THEN note ELSE 'The import ended first.' END` })
      .where('import_id', '=', importId)
      .where('status', 'in', ['pending', 'failed'])
      .returning('name')
      .execute();
    const status = error || failed.length > 0 ? 'failed' : 'completed';
    const ended = await transaction
      .updateTable('imports')
      .from('workspaces')
      .set({ status, error, sealed_login: null, finished_at: sql`now()` })
      .whereRef('workspaces.id', '=', 'workspace_id')
      .where('imports.id', '=', importId)
      .where('finished_at', 'is', null)
      .returning(['project_id', 'workspaces.name'])
      .executeTakeFirst();
    if (!ended) return;
    await audit(transaction, { projectId: ended.project_id }, `import.${status}`, {
      import_id: importId,
      workspace: ended.name,
    });
  });
}
