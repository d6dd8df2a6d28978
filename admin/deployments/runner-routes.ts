/** The routes behind `tenantry deploy --run`. */

import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import type { CommandRunner } from '../../shared/catalog/tables/rollouts.js';
import { audit } from '../audit/record.js';
import { isEmpty, readDraft } from '../blueprints/draft.js';
import { requireTenantMode } from '../blueprints/state.js';
import { createAtVersion } from '../blueprints/templates.js';
import { versionName } from '../blueprints/version-name.js';
import { readVersion } from '../blueprints/versions.js';
import { requireWorkspace, workspaceDatabase } from '../blueprints/workspace-store.js';
import { describeConnection } from '../credentials/route-passwords.js';
import { engineOf } from '../engine.js';
import { type ProjectRequest, route } from '../http/route.js';
import type { Sweep } from '../jobs/job.js';
import type { Services } from '../services.js';
import { commandSpan } from './command/reached.js';
import { findRunner, LEASE_END, openRun } from './command/runs.js';
import { noRunner } from './command/trial.js';
import { requireNotWithdrawn, requireVersion } from './refusals.js';

const MAX_PARALLEL = 16;
const NEWS_PATIENCE_MS = 3_000;
const NEWS_POLL_MS = 100;
/** Only a bound on the longest deployment: the copy goes with its runner. */
const KEEP_COPY_FOR = '30 days';

const openRunReply = z.object({
  run_id: z.string(),
  tenant_id: z.string().nullable().describe('Null for the empty copy'),
  database_url: z.string().describe('May run DDL on that database alone, until the run is reported or taken back'),
});

export const startRunner = route({
  method: 'post',
  path: '/command-runners',
  summary: 'Offer to run a migration command, first on an empty copy and then on the tenants of a deployment',
  status: 201,
  body: z.object({
    blueprint_id: z.string(),
    version: z.string().nullish(),
    parallel: z.int().min(1).max(MAX_PARALLEL).default(4),
  }),
  reply: z.object({
    runner_id: z.string(),
    version: z.string().nullable().describe('The version to deploy, or null to seal a new one'),
  }),
  async handle(request) {
    const { services, project, body } = request;
    const { catalog } = services;
    const workspace = requireTenantMode(await requireWorkspace(request, body.blueprint_id));
    const version = body.version
      ? await requireVersion(catalog, workspace, body.version)
      : await unfinishedVersion(services, workspace);
    if (version !== undefined) await requireNotWithdrawn(catalog, workspace, version);
    const copy_version =
      version === undefined
        ? (await readVersion(catalog, workspace.id)).number
        : (await commandSpan(services, workspace, version)).from;
    const id = randomUUID();
    const name = `empty_copy_${id.replaceAll('-', '')}`;
    const { server } = await workspaceDatabase(catalog, workspace.id);
    const copy = await createAtVersion(
      services,
      { workspace, version: copy_version, server },
      { kind: 'scratch', ownerId: id, name },
    );
    const { history } = await engineOf(workspace).schema.versions.inspect(services, copy);
    const copyRoute = await catalog.transaction().execute(async (transaction) => {
      await transaction
        .insertInto('command_runners')
        .values({
          id,
          workspace_id: workspace.id,
          parallel: body.parallel,
          copy_version,
          copy_history: history.digest,
          expires_at: LEASE_END,
        })
        .execute();
      const drop_after = sql<Date>`now() + ${KEEP_COPY_FOR}::interval`;
      await transaction.updateTable('databases').set({ drop_after }).where('id', '=', copy.id).execute();
      await audit(transaction, request, 'deployment.command_started', { blueprint: workspace.name, runner_id: id });
      // The proxy treats it as a tenant, so the command meets here what it will meet there.
      return transaction
        .insertInto('routes')
        .values({ project_id: project.id, name, kind: 'tenant', owner_id: id, database_id: copy.id })
        .returning('id')
        .executeTakeFirstOrThrow();
    });
    await openRun(services, id, copyRoute.id, copy);
    return { runner_id: id, version: version === undefined ? null : versionName(version) };
  },
});

/** With nothing pending, the newest version, if it or one that a tenant still lacks takes a command. */
async function unfinishedVersion(services: Services, workspace: Workspace): Promise<number | undefined> {
  const draft = await readDraft(services, workspace);
  if (!isEmpty(draft)) return undefined;
  const { rows } = await sql`
    SELECT FROM blueprint_versions JOIN tenant_databases used USING (workspace_id)
    WHERE workspace_id = ${workspace.id} AND run AND withdrawn_at IS NULL AND used.version < number LIMIT 1`.execute(
    services.catalog,
  );
  return draft.previous.run || rows.length > 0 ? draft.previous.number : undefined;
}

export const pollRunner = route({
  method: 'post',
  path: '/command-runners/{id}/poll',
  summary:
    'Report runs that have exited, and learn which should be running. A runner ends 20 seconds after its last poll',
  body: z.object({
    finished: z
      .array(z.object({ run_id: z.uuid(), exit_code: z.int32() }))
      .max(MAX_PARALLEL)
      .default([]),
    known: z
      .array(z.string())
      .max(100)
      .nullish()
      .describe('Waits up to 3 seconds for the open runs to be others than these'),
  }),
  reply: z.object({ runs: z.array(openRunReply) }),
  async handle(request) {
    const { services, body } = request;
    const { catalog } = services;
    const { id } = await requireRunner(request);
    await catalog.updateTable('command_runners').set({ expires_at: LEASE_END }).where('id', '=', id).execute();
    const open = catalog.updateTable('command_runs').where('runner_id', '=', id).where('exit_code', 'is', null);
    for (const { run_id, exit_code } of body.finished) await open.set({ exit_code }).where('id', '=', run_id).execute();
    await open.set({ expires_at: LEASE_END }).execute();
    const deadline = performance.now() + NEWS_PATIENCE_MS;
    for (;;) {
      const runs = await openRuns(services, id);
      const same = body.known?.length === runs.length && runs.every(({ run_id }) => body.known?.includes(run_id));
      if (!same || performance.now() > deadline || services.signal.aborted) return { runs };
      await sleep(NEWS_POLL_MS);
    }
  },
});

async function openRuns(
  { catalog, config, vault }: Services,
  runnerId: string,
): Promise<z.infer<typeof openRunReply>[]> {
  const runs = await catalog
    .selectFrom('command_runs as run')
    .innerJoin('routes', 'routes.id', 'route_id')
    .innerJoin('databases', 'databases.id', 'routes.database_id')
    .innerJoin('servers', 'servers.id', 'databases.server_id')
    .leftJoin('tenants', 'tenants.id', 'routes.owner_id')
    .select(['run.id as run_id', 'tenants.name as tenant_id', 'routes.name', 'routes.project_id'])
    .select(['run.sealed_password', 'servers.engine'])
    .where('runner_id', '=', runnerId)
    .where('exit_code', 'is', null)
    .execute();
  return runs.map(({ run_id, tenant_id, sealed_password, ...route }) => ({
    run_id,
    tenant_id,
    database_url: describeConnection(config, route, vault.decrypt(sealed_password)).direct_connection_string,
  }));
}

export const endRunner = route({
  method: 'delete',
  path: '/command-runners/{id}',
  summary: 'End a command runner, with its passwords and its empty copy',
  reply: z.object({ runner_id: z.string(), deleted: z.literal(true) }),
  async handle(request) {
    const { id } = await requireRunner(request);
    await removeRunner(request.services.catalog, id);
    return { runner_id: id, deleted: true as const };
  },
});

export const expireRunners: Sweep = {
  name: 'deployments.expire-runners',
  everyMs: 5_000,
  async run({ catalog }): Promise<void> {
    const silent = catalog.selectFrom('command_runners').select('id').where('expires_at', '<', sql<Date>`now()`);
    for (const { id } of await silent.execute()) await removeRunner(catalog, id);
  },
};

async function requireRunner({
  services,
  params,
  project,
}: ProjectRequest<unknown, unknown, 'id'>): Promise<CommandRunner> {
  const runner = await findRunner(services.catalog, params.id);
  const workspaces = services.catalog.selectFrom('workspaces').select('id').where('project_id', '=', project.id);
  if (!runner || !(await workspaces.where('id', '=', runner.workspace_id).executeTakeFirst())) throw noRunner();
  return runner;
}

function removeRunner(catalog: Catalog, id: string): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    await transaction.deleteFrom('command_runners').where('id', '=', id).execute();
    await transaction.deleteFrom('routes').where('owner_id', '=', id).execute();
    await transaction.updateTable('databases').set({ drop_after: sql`now()` }).where('owner_id', '=', id).execute();
  });
}
