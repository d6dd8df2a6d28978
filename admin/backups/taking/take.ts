import type { Backup } from '../../../shared/catalog/tables/backups.js';
import { type Part, writeBackup } from '../../backup-store/write.js';
import { collectChanges } from '../../blueprints/queue.js';
import { catalogPart } from '../../catalog-server/backup.js';
import { routePart, tenantParts } from '../../servers/backup-parts.js';
import type { Services } from '../../services.js';

export function takeBackup(services: Services, backup: Backup): Promise<void> {
  return writeBackup(services, backup, () => partsOf(services, backup));
}

async function partsOf(services: Services, { kind, owner_id }: Backup): Promise<Part[]> {
  const { catalog } = services;
  if (kind === 'catalog') return [await catalogPart(services)];
  if (kind === 'tenant') return tenantParts(services, owner_id);
  const route = await catalog
    .selectFrom('routes')
    .select('id')
    .where('owner_id', '=', owner_id)
    .executeTakeFirstOrThrow();
  const position = kind === 'workspace' ? await collectedPosition(services, owner_id) : undefined;
  return [await routePart(services, kind, { route_id: route.id, position })];
}

/** A workspace's log of changes is not in its dump, so it goes to the catalog first. */
async function collectedPosition(services: Services, id: string): Promise<number | undefined> {
  const { catalog } = services;
  const { mode } = await catalog.selectFrom('workspaces').select('mode').where('id', '=', id).executeTakeFirstOrThrow();
  if (mode !== 'tenant') return undefined;
  await collectChanges(services, { id });
  const changes = catalog.selectFrom('workspace_changes').where('workspace_id', '=', id);
  return (await changes.select((eb) => eb.fn.max('position').as('last')).executeTakeFirstOrThrow()).last ?? 0;
}
