import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import type { StepSource } from '../../engine/schema.js';
import type { Services } from '../../services.js';
import { pendingSchemaChanges } from '../queue.js';
import { readVersion } from '../versions.js';
import type { StepEngine } from './engine.js';
import { replayEach, withScratch } from './scratch.js';

/**
 * Of a schema change that was sent to a workspace, and whose reply was lost. It has run if the workspace is nearer to a
 * replay with it than to one without. Both lists are of what is not yet in the queue.
 */
export async function hasRun(
  engine: StepEngine,
  services: Services,
  database: PlacedDatabase,
  withIt: StepSource[],
  without: StepSource[],
): Promise<boolean> {
  const { owner_id: id, family, server } = database;
  const { number: version } = await readVersion(services.catalog, id);
  const pending = await pendingSchemaChanges(services.catalog, id);
  const actual = await engine.connect(services, database, (runner) => runner.readShape());
  const distance = (later: StepSource[]): Promise<number> =>
    withScratch(engine, services, { workspace: { id, family }, version, server }, async (runner) => {
      const failed = await replayEach(engine, runner, [...pending, ...later]);
      return failed.length + engine.compareShapes(await runner.readShape(), actual).length;
    });
  return (await distance(withIt)) < (await distance(without));
}
