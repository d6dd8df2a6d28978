/** Works out how tenants return from a version, and proves it on a scratch database before anything changes. */

import type { Change, StoredShape } from '../../../shared/catalog/tables/blueprints.js';
import type { WayBack } from '../../../shared/catalog/tables/rollouts.js';
import { type EarlierVersion, type PreviousVersion, StepFailure, type VersionSteps } from '../../engine/schema.js';
import type { Services } from '../../services.js';
import { excerpt, listDifferences } from '../phrases.js';
import { droppedData } from '../queue.js';
import { requireWorkingUndo } from '../verdicts.js';
import { workspaceDatabase } from '../workspace-store.js';
import type { StepEngine, StepRunner } from './engine.js';
import { applyToNewDatabase, withScratch } from './scratch.js';
import { readHistory } from './versions.js';

export async function planWayBack(
  engine: StepEngine,
  services: Services,
  place: PreviousVersion,
  version: VersionSteps,
  by: { undo: string[] } | { changes: Change[] },
): Promise<WayBack> {
  const { name } = await workspaceDatabase(services.catalog, place.workspace.id);
  const undo = 'undo' in by ? engine.stepsOfUndo(by.undo, name) : [];
  return withScratch(engine, services, place, async (runner) => {
    const history = [...(await readHistory(runner, await runner.readShape())).steps.values()];
    if ('changes' in by) {
      const inverse = await invert(engine, runner, by.changes, place);
      return inverse.obstacle ? inverse : { steps: [...inverse.steps, ...history] };
    }
    const steps = [...undo, ...history];
    await applyToNewDatabase(runner, [version]);
    const tried = runner.runSteps({ steps, from: 0 }).then(async () => place.compare(await runner.readShape()));
    await requireWorkingUndo(version.number, place.version, tried);
    return { steps };
  });
}

/** Runs the version step by step to see what each does, then undoes them, last first. */
async function invert(
  engine: StepEngine,
  runner: StepRunner,
  changes: Change[],
  earlier: EarlierVersion,
): Promise<WayBack> {
  const none = (obstacle: string): WayBack => ({ steps: [], obstacle });
  const done: { undoes: number; change: Change; before: StoredShape }[] = [];
  for (const [undoes, change] of changes.entries()) {
    const before = await runner.readShape();
    const [lost] = droppedData(change);
    const why = lost ? `the data in ${lost.identity} cannot be restored` : engine.whyIrreversible(change, before);
    if (why) return none(`${excerpt(change.statement)} cannot be undone: ${why}`);
    await runner.runStep(engine.stepOf(change));
    done.push({ undoes, change, before });
  }
  const toolTables = [...(await readHistory(runner, await runner.readShape())).steps.keys()];
  const steps: WayBack['steps'] = [];
  for (const { undoes, change, before } of done.reverse()) {
    try {
      steps.push(...(await runner.undo(change, before, toolTables)).map((step) => ({ ...step, undoes })));
    } catch (error) {
      if (!(error instanceof StepFailure)) throw error;
      return none(`${excerpt(change.statement)} cannot be undone: ${error.describe()}`);
    }
  }
  const left = await earlier.compare(await runner.readShape());
  return left[0] ? none(`the version has no exact inverse: ${listDifferences(left)}`) : { steps };
}
