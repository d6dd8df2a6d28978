import { setTimeout as sleep } from 'node:timers/promises';
import type { Deployment } from '../../../shared/catalog/tables/blueprints.js';
import { listDifferences } from '../../blueprints/phrases.js';
import { withSession } from '../../blueprints/session.js';
import type { LockedSchema } from '../../blueprints/upgrade.js';
import { versionName } from '../../blueprints/version-name.js';
import type { Progress } from '../../engine/schema.js';
import type { Services } from '../../services.js';
import { commandSpan } from './reached.js';
import { closeRun, findRunner, openRun } from './runs.js';

const POLL_MS = 100;
const RUNNER_STOPPED = 'the tenantry process that ran the command stopped, so the command may have run in part';

/** A deployment's command, as its job sees it. */
export interface Command {
  parallel: number;
  hasRunner(): Promise<boolean>;
  /** Throws unless the command exits with 0 and leaves the right schema. */
  run(locked: LockedSchema): Promise<Progress>;
}

export async function commandOf(
  services: Services,
  { id, runner_id, workspace_id, version }: Deployment,
  isRunning: () => Promise<boolean>,
): Promise<Command | undefined> {
  const { catalog } = services;
  if (!runner_id) return undefined;
  const workspaces = catalog.selectFrom('workspaces').selectAll();
  const span = await commandSpan(
    services,
    await workspaces.where('id', '=', workspace_id).executeTakeFirstOrThrow(),
    version,
  );
  const hasRunner = async (): Promise<boolean> => (await findRunner(catalog, runner_id)) !== undefined;

  const exitCodeOf = async (runId: string): Promise<number> => {
    const read = catalog.selectFrom('command_runs').select('exit_code').where('id', '=', runId);
    for (;;) {
      const run = await read.executeTakeFirst();
      if (run && run.exit_code !== null) return run.exit_code;
      if (!run || !(await hasRunner())) throw new Error(RUNNER_STOPPED);
      if (!(await isRunning())) throw new Error('the deployment was cancelled');
      await sleep(POLL_MS, undefined, { signal: services.signal });
    }
  };

  return {
    parallel: (await findRunner(catalog, runner_id))?.parallel ?? 1,
    hasRunner,
    async run({ target: { tenant_id, route_id, database }, session: held }): Promise<Progress> {
      await span.requireNoStepMissed((await held.readProgress()).version);
      if (!(await hasRunner())) throw new Error(RUNNER_STOPPED);
      const turn = catalog.updateTable('deployment_tenants').where('deployment_id', '=', id);
      await turn.set({ command_begun: true }).where('tenant_id', '=', tenant_id).execute();
      const run = await openRun(services, runner_id, route_id, database);
      const exitCode = await exitCodeOf(run.id).finally(() => closeRun(services, route_id, database));
      if (exitCode !== 0) throw new Error(`the command exited with ${exitCode}`);
      return withSession(services, database, async (session) => {
        const reached = await span.judge((await session.readShape()).shape, database.server);
        if (reached.version === undefined) {
          const differences = listDifferences(reached.differences);
          throw new Error(`after the command its schema is not that of ${versionName(version)}: ${differences}`);
        }
        await session.record(reached.version);
        return { version: reached.version, stepsDone: 0 };
      });
    },
  };
}
