/** A load builds the source's schema and rows beside an empty database, which it replaces if the schema is its version's. */

import { stat } from 'node:fs/promises';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Restore } from '../../../shared/catalog/tables/backups.js';
import type { PlacedDatabase, Workspace } from '../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../shared/errors.js';
import { listDifferences } from '../../blueprints/phrases.js';
import { withSession } from '../../blueprints/session.js';
import { createAtVersion, withScratchDatabase } from '../../blueprints/templates.js';
import { versionName } from '../../blueprints/version-name.js';
import type { SourceLogin } from '../../engine/imports.js';
import { engineOf } from '../../engine.js';
import { PermanentFailure } from '../../jobs/job.js';
import { sizeOf } from '../../servers/databases.js';
import { databaseOfRoute } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { withTimeForDump } from '../time-limit.js';
import { KEEP_FOR, type RestorePlan } from './replacement.js';
import { backUpReplaced } from './rollback.js';
import { uploadPath } from './uploads.js';

/** As `sealed_source` has it. Without a login it is an upload. */
export interface LoadRequest {
  login?: SourceLogin;
  schema?: string;
  acceptDifferences?: boolean;
}

/** A tenant's database, and the version that it has. */
export interface LoadTarget {
  database: PlacedDatabase;
  workspace: Workspace;
  version: number;
}

export async function findLoadTarget(catalog: Catalog, routeId: string): Promise<LoadTarget> {
  const { version, ...workspace } = await catalog
    .selectFrom('tenant_databases')
    .innerJoin('workspaces', 'workspaces.id', 'workspace_id')
    .selectAll('workspaces')
    .select('tenant_databases.version')
    .where('route_id', '=', routeId)
    .executeTakeFirstOrThrow();
  return { database: await databaseOfRoute(catalog, routeId), workspace, version };
}

/** A new tenant may have rows, from data steps and a migration tool's history. Resolves to whether this one has. */
export async function requireEmpty(services: Services, { database, workspace, version }: LoadTarget): Promise<boolean> {
  const filledIn = async (which: PlacedDatabase): Promise<Map<string, number>> =>
    new Map([...(await engineOf(workspace).transfer.countRows(services, which))].filter(([, rows]) => rows > 0));
  const filled = await filledIn(database);
  if (filled.size === 0) return false;
  const atFirst = await withScratchDatabase(services, { workspace, version, server: database.server }, filledIn);
  const [table] = [...filled].find(([name, rows]) => atFirst.get(name) !== rows) ?? [];
  if (table === undefined) return true;
  const message = `The tenant has data already, in ${table}; load into a new tenant, or delete that data first.`;
  throw new ApiError('conflict', message, { reason: 'not_empty' });
}

export async function planLoad(services: Services, restore: Restore): Promise<RestorePlan> {
  const { login, schema, acceptDifferences }: LoadRequest = JSON.parse(
    services.vault.decrypt(restore.sealed_source ?? ''),
  );
  const routeId = restore.route_id ?? '';
  const target = await findLoadTarget(services.catalog, routeId);
  const { database: from, workspace, version } = target;
  const { server } = from;
  const purpose = { kind: from.kind, ownerId: from.owner_id, keepFor: KEEP_FOR };
  const to = await createAtVersion(services, { workspace, server, version: 0 }, purpose);
  const { transfer } = engineOf(workspace);
  const file = uploadPath(services, restore.id);
  const size = async (): Promise<number> => (login ? ((await sizeOf(services, to)) ?? 0) : (await stat(file)).size);
  const loading = withTimeForDump(services, services.config.loadSilenceSeconds * 1000, size, (bounded) =>
    transfer.load(bounded, to, login ? { login, schema } : { file, schema }),
  );
  const warnings = await loading.catch(unlessPassing);
  const { shape } = await withSession(services, to, (session) =>
    session.record(version).then(() => session.readShape()),
  );
  const compare = engineOf(server).schema.versions.comparer(services, workspace);
  const differences = acceptDifferences ? [] : await compare(version, server, shape);
  if (differences.length > 0) {
    throw new PermanentFailure(
      `Its schema differs from ${workspace.name} ${versionName(version)}: ${listDifferences(differences)}. ` +
        'Make the two alike, or load it with --accept-differences (accept_differences in the API).',
    );
  }
  const rows = [...(await transfer.countRows(services, to)).values()].reduce((sum, count) => sum + count, 0);
  return {
    swaps: [{ routeId, from, to }],
    warnings,
    async whileFenced(): Promise<void> {
      // The rows that it began with may have been updated since.
      if (await requireEmpty(services, target).catch(unlessPassing)) await backUpReplaced(services, restore.tenant_id);
    },
    commit: (transaction) => updateAdopted(transaction, restore, { rows }),
  };
}

/** For a load that an adoption began. */
export async function updateAdopted(
  catalog: Catalog,
  { id, tenant_id }: Restore,
  changes: { rows: number } | { status: 'completed' | 'failed'; note: string | null },
): Promise<void> {
  const adopted = catalog
    .updateTable('import_tenants')
    .where('tenant_id', '=', tenant_id)
    .where('commit_mark', '=', id);
  await adopted.set(changes).execute();
}

function unlessPassing(error: unknown): never {
  const isRefusal = error instanceof ApiError && (error.code === 'bad_request' || error.code === 'conflict');
  throw isRefusal ? new PermanentFailure(error.message) : error;
}
