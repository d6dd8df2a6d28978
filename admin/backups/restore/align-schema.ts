/** A database and the catalog were backed up at different times, so either may know of more schema changes. */

import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import { catchUpDatabase } from '../../blueprints/catch-up.js';
import { WHY_SKIPPED } from '../../blueprints/goal.js';
import { changesIn } from '../../blueprints/queue.js';
import { withSession } from '../../blueprints/session.js';
import { describeFailure } from '../../blueprints/upgrade.js';
import { versionName } from '../../blueprints/version-name.js';
import { nextVersionNumber } from '../../blueprints/versions.js';
import { StepFailure } from '../../engine/schema.js';
import { engineOf } from '../../engine.js';
import type { Services } from '../../services.js';

/** Brings it up to `version`, and records where it stands. Resolves to a warning if that is elsewhere. */
export async function alignTenant(
  services: Services,
  database: PlacedDatabase,
  routeId: string,
  workspaceId: string,
  version: number,
): Promise<string | undefined> {
  const { catalog } = services;
  let failure: string | undefined;
  const stop = await catchUpDatabase(services, database, workspaceId, version).catch((error: unknown) => {
    if (!(error instanceof StepFailure)) throw error;
    failure = describeFailure(error);
  });
  const reached = (await withSession(services, database, (session) => session.readProgress())).version;
  const newest = (await nextVersionNumber(catalog, workspaceId)) - 1;
  const used = catalog.updateTable('tenant_databases').where('route_id', '=', routeId);
  await used.set({ version: Math.min(reached, newest) }).execute();
  if (failure) return `It stays at version ${versionName(reached)}, since ${failure}; mend its rows, and deploy again.`;
  if (stop?.skipReason === 'needs_run') await used.set({ version_held: true }).execute();
  if (stop?.skipReason === 'needs_run' || stop?.skipReason === 'ahead') {
    return `It stays at version ${versionName(reached)}: ${WHY_SKIPPED[stop.skipReason]}.`;
  }
  if (reached <= newest) return undefined;
  return `It has version ${versionName(reached)}, which the restored catalog lacks; make and deploy the same changes again.`;
}

/** Repeats the changes that were captured after `position`, and starts capture again. Resolves to any warning. */
export async function alignWorkspace(
  services: Services,
  database: PlacedDatabase,
  position: number,
): Promise<string | undefined> {
  const changes = await changesIn(services.catalog, database.owner_id, 'sealed', 'omitted', 'queued');
  const later = changes.filter((change) => change.position > position).sort((a, b) => a.position - b.position);
  const failed = await engineOf(database.server).schema.workspaces.startCapture(services, database, later);
  return failed.length > 0 ? `${failed.length} of its later schema changes could not be repeated.` : undefined;
}
