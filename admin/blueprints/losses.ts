import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change } from '../../shared/catalog/tables/blueprints.js';
import { engineOf } from '../engine.js';
import { losesData } from './queue.js';
import { workspaceGone } from './workspace-store.js';

/** The changes of the versions after `from`, up to and with `to`, each with its warnings of lost data. */
export async function changesWithLosses(
  catalog: Catalog,
  workspaceId: string,
  from: number,
  to: number,
): Promise<(Change & { losses: string[] })[]> {
  const changes = await catalog
    .selectFrom('workspace_changes')
    .selectAll()
    .where('workspace_id', '=', workspaceId)
    .where('state', '=', 'sealed')
    .where('version', '>', from)
    .where('version', '<=', to)
    .orderBy('version')
    .orderBy('position')
    .execute();
  const workspace = catalog.selectFrom('workspaces').select('engine').where('id', '=', workspaceId);
  const warnings = engineOf(await workspace.executeTakeFirstOrThrow(workspaceGone)).schema.statements.warningsOf(
    changes,
  );
  return changes.map((change, index) => ({
    ...change,
    losses: (warnings[index] ?? []).filter((warning) => losesData([warning])),
  }));
}
