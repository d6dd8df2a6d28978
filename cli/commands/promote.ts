import type { Command } from 'commander';
import { TenantryError } from '../../shared/client/error.js';
import { required, text, toggle, verb } from '../define.js';
import { CommandError } from '../exit.js';
import type { Session } from '../session.js';
import { type Bundle, fetchBundle, loadedText, sendBundle } from './bundles.js';
import { commandOf, deploy, deployFlags } from './deploy.js';

const { tenant, canary, maxFailures, transactions, backup, noBackup, run, parallel, wait } = deployFlags;
const rolloutFlags = { tenant, canary, maxFailures, transactions, backup, noBackup };

export function addPromoteCommand(program: Command): void {
  verb(program, 'promote <blueprint>', {
    about: "Carry a blueprint's versions to another project; TENANTRY_TO_API_KEY gives a key for that one",
    examples: [
      'promote shop --from staging --to production',
      'promote shop --to production --deploy --canary 5',
      "promote shop --to production --run 'python manage.py migrate'",
    ],
    flags: {
      from: text('--from <project>', 'The project that has them (default: the current one)'),
      to: required(text('--to <project>', 'The project that gets them')),
      toUrl: text('--to-url <url>', 'Its server, if that is another'),
      deploy: toggle('--deploy', 'Then deploy the newest of them there'),
      ...rolloutFlags,
      run,
      parallel,
      wait,
    },
    async run(session, [blueprint], flags) {
      const deploys = commandOf(flags) !== undefined || flags.deploy;
      if (!deploys && Object.keys(rolloutFlags).some((name) => name in flags)) {
        throw new CommandError('Those flags are for a deployment, so add --deploy.');
      }
      const source = await session.elsewhere({ project: flags.from });
      const target = await session.elsewhere({ project: flags.to, url: flags.toUrl }, 'TENANTRY_TO_API_KEY');
      const bundle = await fetchBundle(source, blueprint);
      const version = bundle.versions.at(-1)?.version;
      if (!version) throw new CommandError(`${blueprint} has no version yet; deploy it first.`);
      const loaded = await withWorkspace(target, blueprint, bundle, () => sendBundle(target, blueprint, bundle));
      const outcome = `In ${flags.to}, ${loadedText(loaded)}`;
      if (!deploys) {
        return session.done(loaded, `${outcome} To deploy it: tenantry deploy ${blueprint} --project ${flags.to}`);
      }
      session.remark(outcome);
      const sealed = { version, expectedDigest: undefined, dataSteps: undefined, dryRun: undefined };
      await deploy(target, blueprint, { ...flags, ...sealed });
    },
  });
}

/** Creates the workspace if it is missing, and then takes it away again if `work` is refused. */
async function withWorkspace<Result>(
  session: Session,
  id: string,
  { database }: Bundle,
  work: () => Promise<Result>,
): Promise<Result> {
  const { api } = session;
  for await (const workspace of api.list('/workspaces', 'workspaces')) if (workspace.id === id) return work();
  await api.post('/workspaces', { body: { name: id, database, mode: 'tenant' } });
  return work().catch(async (error: unknown) => {
    if (error instanceof TenantryError) await api.delete('/workspaces/{id}', { path: { id } });
    throw error;
  });
}
