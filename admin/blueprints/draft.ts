import type { Server, Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { failedAs } from '../engine/errors.js';
import type { Contents } from '../engine/schema.js';
import { engineOf } from '../engine.js';
import type { Services } from '../services.js';
import { type Review, readReview } from './review.js';
import { sameSettings } from './settings.js';
import { readVersionShape } from './versions.js';
import { workspaceDatabase } from './workspace-store.js';

const READINGS = 5;

/** What the next version would hold, and the workspace as it was at that moment. */
export interface Draft extends Review, Contents {
  server: Server;
}

export async function readDraft(services: Services, workspace: Workspace): Promise<Draft> {
  const { catalog } = services;
  const { workspaces, versions } = engineOf(workspace).schema;
  const database = await workspaceDatabase(catalog, workspace.id);
  const readQueue = async (): Promise<Review> => {
    await workspaces.collect(services, database);
    return readReview(catalog, workspace);
  };
  // A server prints definitions as they are now, whatever the snapshot. So read until nothing changed meanwhile.
  let queue = await readQueue();
  for (let reading = 0; reading < READINGS; reading++) {
    const contents = await versions.inspect(services, database).catch((error: unknown) => {
      throw failedAs(error, 'busy') ? stillChanging(workspace) : error;
    });
    const before = queue;
    queue = await readQueue();
    if (before.digest === queue.digest) return { ...queue, ...contents, server: database.server };
  }
  throw stillChanging(workspace);
}

function stillChanging({ name }: Workspace): ApiError {
  return new ApiError(
    'conflict',
    `The schema of workspace "${name}" is being changed; try again when that has finished.`,
    {
      reason: 'workspace_busy',
    },
  );
}

export function isEmpty({ previous, changes, settings, history }: Draft): boolean {
  return (
    changes.length === 0 && history.digest === previous.history_digest && sameSettings(settings, previous.settings)
  );
}

/** With nothing queued, a workspace may still hold a change that was taken off the queue, or never reached it. */
export async function hasPreviousShape(
  { catalog }: Services,
  { workspace, previous, shape, blank }: Draft,
): Promise<boolean> {
  const sealed = await readVersionShape(catalog, workspace.id, previous.number);
  return sealed ? engineOf(workspace).schema.versions.compareShapes(sealed, shape).length === 0 : blank;
}
