/** A bundle is proven on an empty copy first, as a draft is. Only then does the workspace run it. */
import { sql } from 'kysely';
import type pg from 'pg';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { StoredShape } from '../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import { KeyedSemaphore } from '../../../shared/concurrency.js';
import { ApiError } from '../../../shared/errors.js';
import { audit, type Origin } from '../../audit/record.js';
import { applyVersions, StepFailure } from '../../engines/postgres/schema/apply/apply.js';
import { BOUND_STATEMENTS, type StepSource, stepOf } from '../../engines/postgres/schema/apply/steps.js';
import { forNewDatabase } from '../../engines/postgres/schema/apply/stored-rows.js';
import { readToolHistory } from '../../engines/postgres/schema/apply/tool-history.js';
import { stepsOf } from '../../engines/postgres/schema/apply/version-steps.js';
import {
  asOnlyLoad,
  forgetReplay,
  replayInWorkspace,
  takePositions,
} from '../../engines/postgres/schema/bundle-replay.js';
import { collectChanges } from '../../engines/postgres/schema/capture/collect.js';
import { tryOnOtherServers } from '../../engines/postgres/schema/other-servers.js';
import { excerpt, readShape } from '../../engines/postgres/schema/shape/shape.js';
import { withDatabase } from '../../engines/postgres/servers/connections.js';
import { discardDatabase } from '../../servers/databases.js';
import { nodeState, type Services } from '../../services.js';
import { lockQueue } from '../queue.js';
import { createAtVersion, keepTemplate, retireTemplates } from '../templates.js';
import { versionName } from '../version-name.js';
import { readVersion, type SealedVersion } from '../versions.js';
import { type RoutedWorkspace, workspaceDatabase } from '../workspace-store.js';
import { type Bundle, type BundledVersion, numberOf, withRolesOf } from './format.js';
import { lackingVersions } from './lacking.js';
import { unbundleSteps } from './steps.js';

const ROWS_PER_INSERT = 1000;
const LOCK_NOT_AVAILABLE = '55P03';

type Incoming = SealedVersion & { changes: StepSource[] };
type Proven = Incoming & { shape: StoredShape; history_digest: string };

interface Load {
  workspace: RoutedWorkspace;
  database: PlacedDatabase;
  previous: number;
  versions: Proven[];
}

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
    return asOnlyLoad(services, database, () => loadLacking(services, origin, { workspace, database }, bundle));
  });
}

async function loadLacking(
  services: Services,
  origin: Origin,
  { workspace, database }: Pick<Load, 'workspace' | 'database'>,
  bundle: Bundle,
): Promise<Loaded> {
  const { catalog } = services;
  await collectChanges(services, workspace);
  const lacking = await lackingVersions(catalog, workspace, bundle);
  if (!lacking[0]) return { loaded: [], warnings: [] };
  const previous = numberOf({ version: lacking[0].follows });
  const incoming = withRolesOf(lacking, { to: workspace.family }).map(incomingOf);
  const { server } = database;
  const place = { workspace, version: previous, server };
  const template = await createAtVersion(services, place, { kind: 'template', ownerId: workspace.id });
  try {
    const versions = await withDatabase(services, template, 'owner', (client) =>
      prove(services, client, previous, incoming),
    );
    const warnings = await tryOnOtherServers(services, {
      workspace,
      server,
      previous,
      versions: incoming.map(forNewDatabase),
    });
    const loaded = versions.map(({ number }) => number);
    const newest = Math.max(...loaded);
    const load = { workspace, database, previous, versions };
    // The proof may have taken a while.
    await collectChanges(services, workspace);
    await lackingVersions(catalog, workspace, bundle);
    await runInWorkspace(services, load);
    await catalog.transaction().execute(async (transaction) => {
      await lockQueue(transaction, workspace.id);
      if ((await readVersion(transaction, workspace.id)).number !== previous) throw overtaken(workspace);
      await storeVersions(services, transaction, load);
      await keepTemplate(transaction, template, newest);
      await retireTemplates(transaction, workspace.id);
      const details = { blueprint: workspace.name, versions: loaded.map(versionName) };
      await audit(transaction, origin, 'blueprint.bundle.loaded', details);
    });
    await forgetReplay(services, database, newest);
    return { loaded, warnings };
  } finally {
    const kept = catalog.selectFrom('blueprint_templates').select('version').where('database_id', '=', template.id);
    if (!(await kept.executeTakeFirst())) await discardDatabase(catalog, template.id);
  }
}

function overtaken({ name }: RoutedWorkspace): ApiError {
  return new ApiError(
    'conflict',
    `A version of "${name}" was sealed or withdrawn during the load. The workspace has run the bundle's statements, but lacks its versions; load it into a new workspace.`,
    { reason: 'diverged', blueprint: name },
  );
}

function incomingOf(version: BundledVersion): Incoming {
  const { transactions, run, settings, rows } = version;
  const { changes, history } = unbundleSteps(version.steps, version.version);
  const run_rows = rows ? unbundleSteps(rows, '').changes.map(stepOf) : null;
  return {
    number: numberOf(version),
    transactions,
    run,
    settings,
    changes,
    steps: [...stepsOf(changes), ...history],
    run_rows,
  };
}

async function prove(services: Services, client: pg.Client, previous: number, incoming: Incoming[]): Promise<Proven[]> {
  await client.query(BOUND_STATEMENTS);
  const proven: Proven[] = [];
  for (const version of incoming) {
    const progress = { version: proven.at(-1)?.number ?? previous, stepsDone: 0 };
    await applyVersions(client, progress, [forNewDatabase(version)]).catch((error: unknown) => {
      if (!(error instanceof StepFailure)) throw error;
      throw new ApiError(
        'conflict',
        `The bundle's version ${versionName(version.number)} cannot run here: ${excerpt(error.step.sql)} fails: ` +
          `${error.message}. Nothing was changed; check that the bundle is as it was exported.`,
        { reason: 'bundle_failed', version: versionName(version.number), sqlstate: error.code },
      );
    });
    const { major, parts } = await readShape(client);
    proven.push({ ...version, shape: { major, parts }, history_digest: await historyDigest(services, client) });
  }
  return proven;
}

/** On the owner's connection, once `readShape` has given it its settings. */
async function historyDigest(services: Services, client: pg.Client): Promise<string> {
  await client.query('SET ROLE NONE');
  const { digest } = await readToolHistory(services, client);
  await client.query('RESET ROLE');
  return digest;
}

async function runInWorkspace(services: Services, { workspace, database, previous, versions }: Load): Promise<void> {
  // A command's stored rows replace all others, so only a workspace that can have none takes them.
  const replay = { previous, versions: previous === 0 ? versions.map(forNewDatabase) : versions };
  try {
    await forgetReplay(services, database, previous);
    await replayInWorkspace(services, database, replay, async (client) => {
      await readShape(client);
      const newest = versions.at(-1);
      if (newest) newest.history_digest = await historyDigest(services, client);
    });
  } catch (error) {
    if (!(error instanceof StepFailure)) throw error;
    const state = (await forgetReplay(services, database, previous))
      ? 'Nothing was changed'
      : 'The steps ahead of it needed a commit, and stay';
    const [reason, wayOut] =
      error.code === LOCK_NOT_AVAILABLE
        ? ['workspace_busy', 'end the transaction that holds the lock']
        : ['bundle_failed', "mend the workspace's own rows or objects"];
    throw new ApiError(
      'conflict',
      `${excerpt(error.step.sql)} fails in workspace "${workspace.name}": ${error.message}. ${state}; ${wayOut}, and load the bundle again.`,
      { reason, sqlstate: error.code },
    );
  }
}

async function storeVersions(services: Services, transaction: Catalog, load: Load): Promise<void> {
  const { workspace, database, versions } = load;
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
  const positions = await takePositions(services, database, changes.length);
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
