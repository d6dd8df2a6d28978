import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { KeyedSemaphore } from '../../shared/concurrency.js';
import type { Purpose, Template, VersionPlace } from '../engine/schema.js';
import { engineOf } from '../engine.js';
import { discardDatabase, keepDatabase } from '../servers/databases.js';
import { nodeState, type Services } from '../services.js';
import { releasedVersion } from './versions.js';

/** Whoever has just looked a template up gets this long to start copying it. */
const RETIRED_FOR = '10 seconds';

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
  const { keepsTemplates } = engineOf(place.server).schema;
  if (nearest?.version === place.version || !keepsTemplates) return copyTemplate(services, place, purpose, nearest);
  await builds(services).take(`${place.workspace.id} ${place.server.id}`, 1, async () => {
    if ((await nearestTemplate(catalog, place))?.version === place.version) return;
    const template = await createAtVersion(services, place, { kind: 'template', ownerId: place.workspace.id });
    await catalog.transaction().execute((transaction) => keepTemplate(transaction, template, place.version));
  });
  return createAtVersion(services, place, purpose);
}

/** Lends a new database at a version, which is dropped afterwards. */
export async function withScratchDatabase<Result>(
  services: Services,
  place: VersionPlace,
  work: (scratch: PlacedDatabase) => Promise<Result>,
): Promise<Result> {
  const scratch = await createAtVersion(services, place, { kind: 'scratch', ownerId: place.workspace.id });
  try {
    return await work(scratch);
  } finally {
    await discardDatabase(services.catalog, scratch.id);
  }
}

/** Lends a new database at a version, on which to prove the next. It is dropped afterwards unless `work` keeps it. */
export async function withNewTemplate<Result>(
  services: Services,
  place: VersionPlace,
  work: (template: Template) => Promise<Result>,
): Promise<Result> {
  const { catalog } = services;
  const database = await createAtVersion(services, place, { kind: 'template', ownerId: place.workspace.id });
  try {
    return await work({ ...database, version: place.version });
  } finally {
    const kept = catalog.selectFrom('blueprint_templates').select('version').where('database_id', '=', database.id);
    if (!(await kept.executeTakeFirst())) await discardDatabase(catalog, database.id);
  }
}

/** When another node has made the same template meanwhile, this one is dropped. */
export async function keepTemplate(transaction: Catalog, template: PlacedDatabase, version: number): Promise<void> {
  if (!engineOf(template.server).schema.keepsTemplates) return;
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
  const database = await engineOf(place.server).schema.versions.build(services, place, purpose, template);
  if (database) return database;
  if (template) await discardDatabase(services.catalog, template.id);
  return createAtVersion(services, place, purpose);
}
