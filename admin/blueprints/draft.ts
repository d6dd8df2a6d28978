import { isDeepStrictEqual } from 'node:util';
import { type RouteSettings, withDefaults } from '../../shared/catalog/route-settings.js';
import type { Server, Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError, codeOf } from '../../shared/errors.js';
import { readToolHistory, type ToolHistory } from '../engines/postgres/schema/apply/tool-history.js';
import { collectWith } from '../engines/postgres/schema/capture/collect.js';
import { compareShapes, readShape, type Shape } from '../engines/postgres/schema/shape/shape.js';
import { withDatabase } from '../engines/postgres/servers/connections.js';
import type { Services } from '../services.js';
import { type Review, readReview } from './review.js';
import { readVersionShape } from './versions.js';
import { workspaceDatabase } from './workspace-store.js';

const READINGS = 5;
const LOCK_NOT_AVAILABLE = '55P03';

/** What the next version would hold, and the workspace as it was at that moment. */
export interface Draft extends Review {
  server: Server;
  history: ToolHistory;
  shape: Shape;
}

export async function readDraft(services: Services, workspace: Workspace): Promise<Draft> {
  const { catalog } = services;
  const database = await workspaceDatabase(catalog, workspace.id);
  return withDatabase(services, database, 'superuser', async (client) => {
    const readQueue = async (): Promise<Review> => {
      await collectWith(services, client, workspace.id);
      return readReview(catalog, workspace);
    };
    // PostgreSQL prints definitions as they are now, whatever the snapshot. So read until nothing changed meanwhile.
    let queue = await readQueue();
    for (let reading = 0; reading < READINGS; reading++) {
      const [shape, history] = await withDatabase(services, database, 'agent', async (agent) => {
        return [await readShape(agent), await readToolHistory(services, agent)] as const;
      }).catch((error: unknown) => {
        throw codeOf(error) === LOCK_NOT_AVAILABLE ? stillChanging(workspace) : error;
      });
      const before = queue;
      queue = await readQueue();
      if (before.digest === queue.digest) return { ...queue, server: database.server, history, shape };
    }
    throw stillChanging(workspace);
  });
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
export async function hasPreviousShape({ catalog }: Services, { workspace, previous, shape }: Draft): Promise<boolean> {
  const sealed = await readVersionShape(catalog, workspace.id, previous.number);
  if (sealed) return compareShapes(sealed, shape).length === 0;
  return [...shape.details.values()].every(({ name }) => /^(.* on SCHEMA )?public$/.test(name));
}

export function sameSettings(a: Partial<RouteSettings>, b: Partial<RouteSettings>): boolean {
  return isDeepStrictEqual(withDefaults(a), withDefaults(b));
}
