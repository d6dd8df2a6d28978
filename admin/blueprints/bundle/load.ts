/** A bundle is proven on an empty copy first, as a draft is. Only then does the workspace run it. */

import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Server } from '../../../shared/catalog/tables/core.js';
import { KeyedSemaphore } from '../../../shared/concurrency.js';
import { ApiError } from '../../../shared/errors.js';
import { audit, type Origin } from '../../audit/record.js';
import type { BundleReplay, IncomingVersion, ProvenVersion } from '../../engine/schema.js';
import { engineOf } from '../../engine.js';
import { nodeState, type Services } from '../../services.js';
import { collectChanges, lockQueue } from '../queue.js';
import { keepTemplate, retireTemplates, withNewTemplate } from '../templates.js';
import { versionName } from '../version-name.js';
import { readVersion } from '../versions.js';
import { type RoutedWorkspace, workspaceDatabase } from '../workspace-store.js';
import { type Bundle, type BundledVersion, numberOf, withRolesOf } from './format.js';
import { lackingVersions } from './lacking.js';
import { unbundleSteps } from './steps.js';

const ROWS_PER_INSERT = 1000;

interface Loaded {
  loaded: number[];
  warnings: string[];
}

/** Loads wait for each other here. On two nodes, the later one is refused. */
const loads = nodeState(() => new KeyedSemaphore());

export function loadBundle(
  services: Services,
  origin: Origin,
  workspace: RoutedWorkspace,
  bundle: Bundle,
): Promise<Loaded> {
  return loads(services).take(workspace.id, 1, async () => {
    const database = await workspaceDatabase(services.catalog, workspace.id);
    return engineOf(workspace).schema.workspaces.withBundleReplay(services, workspace, database, (replay) =>
      loadLacking(services, origin, { workspace, server: database.server }, replay, bundle),
    );
  });
}

async function loadLacking(
  services: Services,
  origin: Origin,
  { workspace, server }: { workspace: RoutedWorkspace; server: Server },
  replay: BundleReplay,
  bundle: Bundle,
): Promise<Loaded> {
  const { catalog } = services;
  await collectChanges(services, workspace);
  const lacking = await lackingVersions(catalog, workspace, bundle);
  if (!lacking[0]) return { loaded: [], warnings: [] };
  const previous = numberOf({ version: lacking[0].follows });
  const incoming = withRolesOf(lacking, { to: workspace.family }).map(incomingOf);
  return withNewTemplate(services, { workspace, version: previous, server }, async (template) => {
    const { versions, warnings } = await replay.prove(template, incoming);
    const loaded = versions.map(({ number }) => number);
    const newest = Math.max(...loaded);
    // The proof may have taken a while.
    await collectChanges(services, workspace);
    await lackingVersions(catalog, workspace, bundle);
    await replay.run(previous, versions);
    await catalog.transaction().execute(async (transaction) => {
      await lockQueue(transaction, workspace.id);
      if ((await readVersion(transaction, workspace.id)).number !== previous) throw overtaken(workspace);
      await storeVersions(transaction, workspace, versions, replay);
      await keepTemplate(transaction, template, newest);
      await retireTemplates(transaction, workspace.id);
      const details = { blueprint: workspace.name, versions: loaded.map(versionName) };
      await audit(transaction, origin, 'blueprint.bundle.loaded', details);
    });
    await replay.finish(newest);
    return { loaded, warnings };
  });
}

function overtaken({ name }: RoutedWorkspace): ApiError {
  return new ApiError(
    'conflict',
    `A version of "${name}" was sealed or withdrawn during the load. The workspace has run the bundle's statements, but lacks its versions; load it into a new workspace.`,
    { reason: 'diverged', blueprint: name },
  );
}

function incomingOf(version: BundledVersion): IncomingVersion {
  const { transactions, run, settings } = version;
  const rows = version.rows && unbundleSteps(version.rows, '').changes;
  return {
    number: numberOf(version),
    transactions,
    run,
    settings,
    rows,
    ...unbundleSteps(version.steps, version.version),
  };
}

async function storeVersions(
  transaction: Catalog,
  workspace: RoutedWorkspace,
  versions: ProvenVersion[],
  replay: BundleReplay,
): Promise<void> {
  for (const { changes, steps, run_rows, ...version } of versions) {
    await transaction
      .insertInto('blueprint_versions')
      .values({
        ...version,
        workspace_id: workspace.id,
        steps: JSON.stringify(steps),
        run_rows: run_rows && JSON.stringify(run_rows),
        ddl_count: changes.filter(({ kind }) => kind === 'schema').length,
      })
      .execute();
  }
  const changes = versions.flatMap(({ number, changes }) => changes.map((change) => ({ ...change, version: number })));
  const positions = await replay.takePositions(changes.length, transaction);
  const rows = changes.map((change, index) => ({
    ...change,
    workspace_id: workspace.id,
    position: positions[index] ?? 0,
    state: 'sealed' as const,
  }));
  for (let from = 0; from < rows.length; from += ROWS_PER_INSERT) {
    await transaction
      .insertInto('workspace_changes')
      .values(rows.slice(from, from + ROWS_PER_INSERT))
      .execute();
  }
  await transaction
    .updateTable('routes')
    .set({ settings: versions.at(-1)?.settings, schema_epoch: sql`schema_epoch + 1` })
    .where('id', '=', workspace.route_id)
    .execute();
}
