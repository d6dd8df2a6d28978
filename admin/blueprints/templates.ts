import { sql } from 'kysely';
import type pg from 'pg';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { PlacedDatabase, Server, Workspace } from '../../shared/catalog/tables/core.js';
import { KeyedSemaphore } from '../../shared/concurrency.js';
import { ApiError, codeOf } from '../../shared/errors.js';
import { applyVersions, StepFailure } from '../engines/postgres/schema/apply/apply.js';
import { forNewDatabase } from '../engines/postgres/schema/apply/stored-rows.js';
import { createTruncateSql } from '../engines/postgres/schema/apply/truncate.js';
import { createRecordSql } from '../engines/postgres/schema/apply/version-record.js';
import { excerpt } from '../engines/postgres/schema/shape/shape.js';
import { withDatabase } from '../engines/postgres/servers/connections.js';
import { createDatabase, discardDatabase, keepDatabase, type NewDatabase } from '../servers/databases.js';
import { nodeState, type Services } from '../services.js';
import { versionName } from './version-name.js';
import { readSteps, releasedVersion } from './versions.js';

const NO_SUCH_DATABASE = '3D000';
/** Whoever has just looked a template up gets this long to start copying it. */
const RETIRED_FOR = '10 seconds';

export interface VersionPlace {
  workspace: Pick<Workspace, 'id' | 'family'>;
  version: number;
  server: Server;
}
type Purpose = Pick<NewDatabase, 'kind' | 'ownerId' | 'keepFor'>;
type Template = PlacedDatabase & { version: number };

const builds = nodeState(() => new KeyedSemaphore());

/** A new database at a version: a copy of the server's nearest template, with whatever that lacks applied. */
export async function createAtVersion(
  services: Services,
  place: VersionPlace,
  purpose: Purpose,
): Promise<PlacedDatabase> {
  return copyTemplate(services, place, purpose, await nearestTemplate(services.catalog, place));
}

/** The same for one of many: it first makes a template of exactly that version, if the server has none. */
export async function createFromTemplate(
  services: Services,
  place: VersionPlace,
  purpose: Purpose,
): Promise<PlacedDatabase> {
  const { catalog } = services;
  const nearest = await nearestTemplate(catalog, place);
  if (nearest?.version === place.version) return copyTemplate(services, place, purpose, nearest);
  await builds(services).take(`${place.workspace.id} ${place.server.id}`, 1, async () => {
    if ((await nearestTemplate(catalog, place))?.version === place.version) return;
    const template = await createAtVersion(services, place, { kind: 'template', ownerId: place.workspace.id });
    await catalog.transaction().execute((transaction) => keepTemplate(transaction, template, place.version));
  });
  return createAtVersion(services, place, purpose);
}

/** Lends the owner's connection to a database at a version, which is dropped afterwards. */
export async function withScratch<Result>(
  services: Services,
  place: VersionPlace,
  work: (client: pg.Client) => Promise<Result>,
): Promise<Result> {
  const scratch = await createAtVersion(services, place, { kind: 'scratch', ownerId: place.workspace.id });
  try {
    return await withDatabase(services, scratch, 'owner', work);
  } finally {
    await discardDatabase(services.catalog, scratch.id);
  }
}

/** When another node has made the same template meanwhile, this one is dropped. */
export async function keepTemplate(transaction: Catalog, template: PlacedDatabase, version: number): Promise<void> {
  const place = { workspace_id: template.owner_id, server_id: template.server_id, version };
  const kept = await transaction
    .insertInto('blueprint_templates')
    .values({ ...place, database_id: template.id })
    .onConflict((conflict) => conflict.doNothing())
    .returning('database_id')
    .executeTakeFirst();
  await (kept ? keepDatabase : discardDatabase)(transaction, template.id);
}

/** New tenants need the released version's template, and the next seal needs the newest. */
export async function retireTemplates(catalog: Catalog, workspaceId: string): Promise<void> {
  const released = await releasedVersion(catalog, workspaceId);
  await sql`WITH retired AS (
      DELETE FROM blueprint_templates WHERE workspace_id = ${workspaceId} AND version <> ${released}
        AND version <> (SELECT max(number) FROM blueprint_versions WHERE workspace_id = ${workspaceId} AND withdrawn_at IS NULL)
      RETURNING database_id)
    UPDATE databases SET drop_after = least(drop_after, now() + ${RETIRED_FOR}::interval)
    WHERE id IN (SELECT database_id FROM retired)`.execute(catalog);
}

async function nearestTemplate(
  catalog: Catalog,
  { workspace, version, server }: VersionPlace,
): Promise<Template | undefined> {
  const found = await catalog
    .selectFrom('blueprint_templates as template')
    .innerJoin('databases', 'databases.id', 'template.database_id')
    .innerJoin('blueprint_versions', (join) =>
      join.on('blueprint_versions.workspace_id', '=', workspace.id).onRef('number', '=', 'template.version'),
    )
    .selectAll('databases')
    .select('template.version')
    .where('template.workspace_id', '=', workspace.id)
    .where('template.server_id', '=', server.id)
    .where('template.version', '<=', version)
    .where('databases.drop_after', 'is', null)
    .where('withdrawn_at', 'is', null)
    .orderBy('template.version', 'desc')
    .limit(1)
    .executeTakeFirst();
  return found && { ...found, server };
}

async function copyTemplate(
  services: Services,
  place: VersionPlace,
  purpose: Purpose,
  template: Template | undefined,
): Promise<PlacedDatabase> {
  const { workspace, version, server } = place;
  let database: PlacedDatabase;
  try {
    database = await createDatabase(services, {
      ...purpose,
      server,
      family: workspace.family,
      content: template ?? 'empty',
    });
  } catch (error) {
    if (!template || codeOf(error) !== NO_SUCH_DATABASE) throw error;
    await discardDatabase(services.catalog, template.id);
    return createAtVersion(services, place, purpose);
  }
  if (template?.version === version) return database;
  try {
    const progress = { version: template?.version ?? 0, stepsDone: 0 };
    const versions = await readSteps(services.catalog, workspace.id, progress.version, version);
    await withDatabase(services, database, 'owner', async (client) => {
      if (!template) await client.query(createRecordSql(workspace.family) + createTruncateSql(workspace.family));
      await applyVersions(client, progress, versions.map(forNewDatabase));
    });
    return database;
  } catch (error) {
    await discardDatabase(services.catalog, database.id).catch(() => {});
    throw error instanceof StepFailure ? cannotRun(place, error) : error;
  }
}

/** Every version has run on an empty database, so it is the server that lacks something. */
function cannotRun({ server: { id, region }, version }: VersionPlace, failure: StepFailure): ApiError {
  return new ApiError(
    'conflict',
    `Server ${id} in ${region} cannot run version ${versionName(version)}: ${excerpt(failure.step.sql)} fails: ` +
      `${failure.message}. Choose another region, or have the operator upgrade or drain that server.`,
    {
      reason: 'unsupported_on_server',
      version: versionName(version),
      servers: [{ id, region }],
      sqlstate: failure.code,
    },
  );
}
