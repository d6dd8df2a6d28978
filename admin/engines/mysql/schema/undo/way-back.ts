/** Works out how tenants return from a version, and proves it on a scratch database before anything changes. */

import type { Connection } from 'mysql2/promise';
import type { Change, SessionSettings, Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { WayBack } from '../../../../../shared/catalog/tables/rollouts.js';
import { variablesAssigned } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { STEP_SETTINGS } from '../../../../../shared/engines/mysql/capture/settings.js';
import { splitStatements } from '../../../../../shared/engines/mysql/sql/split.js';
import { excerpt, listDifferences } from '../../../../blueprints/phrases.js';
import { requireWorkingUndo } from '../../../../blueprints/verdicts.js';
import { workspaceDatabase } from '../../../../blueprints/workspace-store.js';
import {
  type EarlierVersion,
  type PreviousVersion,
  StepFailure,
  type VersionSteps,
} from '../../../../engine/schema.js';
import { invalidInput } from '../../../../http/input.js';
import type { Services } from '../../../../services.js';
import { runSteps } from '../apply/apply.js';
import { applyToNewDatabase, readToolHistory, toolTablesOf } from '../apply/rows.js';
import { withScratch } from '../apply/scratch.js';
import { runStep, stepOf } from '../apply/steps.js';
import { readShape, type Shape } from '../shape/shape.js';
import { whyNotStep } from '../statements/checks.js';
import { outlineOf } from '../statements/outline.js';
import { portable } from '../statements/text.js';
import { undoChange, whyIrreversible } from './inverse.js';

export async function planWayBack(
  services: Services,
  place: PreviousVersion,
  version: VersionSteps,
  by: { undo: string[] } | { changes: Change[] },
): Promise<WayBack> {
  const { name } = await workspaceDatabase(services.catalog, place.workspace.id);
  const undo = 'undo' in by ? stepsOfUndo(by.undo, name) : [];
  return withScratch(services, place, async (connection) => {
    const history = [...(await readToolHistory(services, connection, await readShape(connection))).steps.values()];
    if ('changes' in by) {
      const inverse = await invert(services, connection, by.changes, place);
      return inverse.obstacle ? inverse : { steps: [...inverse.steps, ...history] };
    }
    const steps = [...undo, ...history];
    await applyToNewDatabase(connection, [version]);
    const tried = runSteps(connection, { steps, from: 0 }).then(async () => place.compare(await readShape(connection)));
    await requireWorkingUndo(version.number, place.version, tried);
    return { steps };
  });
}

/** A SET of one of the settings that steps have holds for those behind it. */
function stepsOfUndo(undo: string[], workspace: string): Step[] {
  let settings: SessionSettings = {};
  const steps = undo
    .flatMap((text) => splitStatements(text, { delimiters: true }))
    .flatMap(({ text }): Step[] => {
      const sql = portable(text, workspace);
      const { kind, name, objects, tokens } = outlineOf(sql);
      const [setting = '', , value = ''] = tokens.slice(-3).map((token) => token.value);
      if (kind === 'SET' && tokens.length <= 5 && STEP_SETTINGS.includes(setting.toLowerCase())) {
        settings = { ...settings, [setting.toLowerCase()]: value };
        return [];
      }
      const message = whyNotStep(sql);
      if (message) throw invalidInput({ path: ['undo'], message });
      if (kind === 'SET') return [{ sql, kind: 'data', settings, temporary: variablesAssigned(tokens) }];
      if (kind.includes('TEMPORARY')) return [{ sql, kind: 'data', settings, temporary: [name.toLowerCase()] }];
      return [{ sql, kind: objects.length > 0 ? 'schema' : 'data', settings }];
    });
  if (steps.length === 0) throw invalidInput({ path: ['undo'], message: 'must hold a statement' });
  return steps;
}

/** Runs the version step by step to see what each does, then undoes them, last first. */
async function invert(
  services: Services,
  connection: Connection,
  changes: Change[],
  earlier: EarlierVersion,
): Promise<WayBack> {
  const none = (obstacle: string): WayBack => ({ steps: [], obstacle });
  const done: { undoes: number; change: Change; before: Shape }[] = [];
  for (const [undoes, change] of changes.entries()) {
    const before = await readShape(connection);
    const why = whyIrreversible(change, before);
    if (why) return none(`${excerpt(change.statement)} cannot be undone: ${why}`);
    await runStep(connection, stepOf(change));
    done.push({ undoes, change, before });
  }
  const toolTables = toolTablesOf(services, await readShape(connection));
  const steps: WayBack['steps'] = [];
  for (const { undoes, change, before } of done.reverse()) {
    try {
      steps.push(...(await undoChange(connection, change, before, toolTables)).map((step) => ({ ...step, undoes })));
    } catch (error) {
      if (!(error instanceof StepFailure)) throw error;
      return none(`${excerpt(change.statement)} cannot be undone: ${error.describe()}`);
    }
  }
  const left = await earlier.compare(await readShape(connection));
  return left[0] ? none(`the version has no exact inverse: ${listDifferences(left)}`) : { steps };
}
