import type { Command } from 'commander';
import { noWait, verb } from '../define.js';
import { withProgress } from '../terminal/progress.js';
import { followTenant } from './tenant-view.js';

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
        'storage_path',
      ]),
  });
  verb(tenants, 'rollback <id> <storage-path>', {
    about: "Replace a tenant's data with one of its backups",
    examples: ['tenants rollback acme "$(tenantry tenants backups acme --json | jq -r \'.[0].storage_path\')"'],
    flags: { wait: noWait },
    async run(session, [id, storage_path], { wait }) {
      await session.confirm(
        `This replaces the data of tenant "${id}" with the backup's; the present data is backed up first.`,
      );
      await session.api.post('/tenants/{id}/rollback', { path: { id }, body: { storage_path } });
      await followTenant(session, id, wait);
    },
  });
  verb(tenants, 'recover <id> <timestamp>', {
    about: 'Take a level 2 tenant back to a moment',
    examples: ['tenants recover acme 2030-01-31T09:15:00Z'],
    flags: { wait: noWait },
    async run(session, [id, timestamp], { wait }) {
      await session.confirm(`This takes tenant "${id}" back to ${timestamp}; it can be undone for 24 hours.`);
      await session.api.post('/tenants/{id}/recover', { path: { id }, body: { timestamp } });
      await followTenant(session, id, wait);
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
      await session.api.post('/tenants/{id}/recover-undo', { path: { id } });
      await followTenant(session, id, wait);
    },
  });
}
