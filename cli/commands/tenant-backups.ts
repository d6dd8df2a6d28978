import type { Command } from 'commander';
import { TenantryError } from '../../shared/client/error.js';
import type { Reply } from '../../shared/client/index.js';
import { localTime } from '../../shared/client/local-time.js';
import { poll } from '../../shared/client/wait.js';
import { noWait, text, toggle, verb } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { withProgress } from '../terminal/progress.js';
import { followTenant } from './tenant-view.js';

type Verification = Reply<'post', '/tenants/{id}/backups/verify'>;

const rewindFlags = {
  blueprint: text('--blueprint <name>', 'Only that database'),
  keepVersion: toggle('--keep-version', 'Stay at the version of that moment, and be held'),
  dryRun: toggle('--dry-run', 'Say what would be lost and replayed, but start nothing'),
  wait: noWait,
};

interface Rewind {
  blueprints: string[];
  as_of: string;
  warnings: string[];
}

/** A rollback or a recovery, which first says what it will cost. */
async function rewind(
  session: Session,
  id: string,
  send: (dryRun: boolean) => Promise<Rewind>,
  safety: string,
  { dryRun, wait }: { dryRun?: boolean; wait?: boolean },
): Promise<void> {
  // A server from before `held` ignores `dry_run`, and would start at once.
  const { databases } = await session.api.get('/tenants/{id}', { path: { id } });
  if (databases.some(({ held }) => held === undefined))
    throw new CommandError(
      'This server is older than the command; upgrade it, or use its own `tenantry`.',
      EXIT.failed,
    );
  const rehearsal = await send(true);
  const { blueprints, as_of, warnings } = rehearsal;
  session.warn([`All writes to ${blueprints.join(', ')} since ${localTime(as_of)} will be lost.`, ...warnings]);
  if (warnings.some(isReplayWarning)) session.remark('With --keep-version nothing runs again.');
  if (dryRun) return session.done(rehearsal, 'Nothing was started.');
  await session.confirm(`This takes tenant "${id}" back to ${localTime(as_of)}; ${safety}.`);
  await send(false);
  await followTenant(session, id, wait);
}

export function isReplayWarning(warning: string): boolean {
  return warning.startsWith('Catching up');
}

function withZone(time: string): string {
  const local = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?$/.test(time) && !Number.isNaN(Date.parse(time));
  return local ? time + localTime(time).slice(-'+00:00'.length) : time;
}

export function addBackupVerbs(tenants: Command): void {
  verb(tenants, 'backup <id>', {
    about: 'Back a tenant up now',
    examples: ['tenants backup acme'],
    async run(session, [id]) {
      const backup = await withProgress((show) => {
        show('Backing up');
        return session.api.post('/tenants/{id}/backup', { path: { id } });
      });
      session.show(backup);
      if (backup.status === 'running')
        session.remark(`It is still running; \`tenantry tenants backups ${id}\` lists it once it is whole.`);
    },
  });
  verb(tenants, 'backups <id>', {
    about: "List a tenant's backups",
    examples: ['tenants backups acme'],
    run: (session, [id]) =>
      session.table(session.api.list('/tenants/{id}/backups', 'backups', { path: { id } }), [
        'created_at',
        'type',
        'blueprint',
        'version',
        'size_bytes',
        ['verified', ({ verified_at, verify_error }) => (verify_error ? 'failed' : verified_at)],
        'storage_path',
      ]),
  });
  verb(tenants, 'verify-backup <id> [storage-path]', {
    about: 'Restore a backup on trial, without touching the tenant; by default each database of the newest',
    examples: ['tenants verify-backup acme'],
    async run(session, [id, given]) {
      const storage_paths = given ? [given] : await newestPaths(session, id);
      const results: Verification[] = [];
      for (const storage_path of storage_paths) results.push(await verify(session, id, storage_path));
      session.show({ ...results[0], ...(results.length > 1 && { storage_paths }) });
    },
  });
  verb(tenants, 'rollback <id> <storage-path>', {
    about: "Replace a tenant's data with one of its backups",
    examples: ['tenants rollback acme "$(tenantry tenants backups acme --json | jq -r \'.[0].storage_path\')"'],
    flags: rewindFlags,
    async run(session, [id, storage_path], { blueprint, keepVersion, dryRun, wait }) {
      const body = { storage_path, blueprint, keep_version: keepVersion };
      const send = (dry_run: boolean): Promise<Rewind> =>
        session.api.post('/tenants/{id}/rollback', { path: { id }, body: { ...body, dry_run } });
      await rewind(session, id, send, 'the present data is backed up first', { dryRun, wait });
    },
  });
  verb(tenants, 'recover <id> <timestamp>', {
    about: 'Take a level 2 tenant back to a moment; a time without a zone is in yours',
    examples: ['tenants recover acme 2030-01-31T09:15:00Z', "tenants recover acme '2030-01-31 10:15' --keep-version"],
    flags: rewindFlags,
    async run(session, [id, timestamp], { blueprint, keepVersion, dryRun, wait }) {
      const body = { timestamp: withZone(timestamp.trim()), blueprint, keep_version: keepVersion };
      const send = (dry_run: boolean): Promise<Rewind> =>
        session.api.post('/tenants/{id}/recover', { path: { id }, body: { ...body, dry_run } });
      await rewind(session, id, send, 'it can be undone for 24 hours', { dryRun, wait });
    },
  });
  verb(tenants, 'recover-undo <id>', {
    about: 'Undo a recovery of the last 24 hours',
    examples: ['tenants recover-undo acme'],
    flags: { wait: noWait },
    async run(session, [id], { wait }) {
      await session.confirm(
        `This gives tenant "${id}" its data from before the recovery, without what was written since.`,
      );
      session.warn((await session.api.post('/tenants/{id}/recover-undo', { path: { id } })).warnings);
      await followTenant(session, id, wait);
    },
  });
}

async function newestPaths(session: Session, id: string): Promise<string[]> {
  const { backups } = await session.api.get('/tenants/{id}/backups', { path: { id } });
  if (backups.length === 0) throw new TenantryError('not_found', `Tenant "${id}" has no backup yet; take one first.`);
  return backups.flatMap(({ backup_id, storage_path }) => (backup_id === backups[0]?.backup_id ? storage_path : []));
}

async function verify(session: Session, id: string, storage_path: string): Promise<Verification> {
  const result = await withProgress(async (show) => {
    show(`Restoring ${storage_path} on trial`);
    // Asking again while it runs waits for the same trial.
    const ask = (): Promise<Verification> =>
      session.api.post('/tenants/{id}/backups/verify', { path: { id }, body: { storage_path } });
    return poll(ask, ({ status }) => status !== 'running');
  });
  if (!result.verify_error) return result;
  throw new TenantryError('job_failed', `${storage_path} did not restore: ${result.verify_error}`);
}
