/** Works out how tenants return from a version, and proves it on a scratch database before anything changes. */

import type pg from 'pg';
import type { Change, Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { WayBack } from '../../../../../shared/catalog/tables/rollouts.js';
import { scanSql } from '../../../../../shared/engines/postgres/sql/scan.js';
import { splitStatements } from '../../../../../shared/engines/postgres/sql/split.js';
import { excerpt, listDifferences } from '../../../../blueprints/phrases.js';
import { requireWorkingUndo } from '../../../../blueprints/verdicts.js';
import type { EarlierVersion, PreviousVersion, VersionSteps } from '../../../../engine/schema.js';
import { invalidInput } from '../../../../http/input.js';
import type { Services } from '../../../../services.js';
import { applyVersions } from '../apply/apply.js';
import { withScratch } from '../apply/scratch.js';
import { BOUND_STATEMENTS } from '../apply/steps.js';
import { forNewDatabase } from '../apply/stored-rows.js';
import { readToolHistory } from '../apply/tool-history.js';
import { compareShapes, readShape, type Shape } from '../shape/shape.js';
import { goBack, requireConvertible, requireEmptyTable, requireUnusedColumn } from './go-back.js';
import { inverseOf, isRenaming, runInAnyOrder, whyIrreversible } from './inverse.js';

const NEUTRAL = { search_path: 'pg_catalog' };
/** They would end the one transaction in which a tenant goes back, or wait for input. */
const NOT_IN_UNDO = /^(BEGIN|START|COMMIT|END|ROLLBACK|ABORT|SAVEPOINT|RELEASE|PREPARE|COPY)\b/;

export function planWayBack(
  services: Services,
  place: PreviousVersion,
  version: VersionSteps,
  by: { undo: string[] } | { changes: Change[] },
): Promise<WayBack> {
  const undo = 'undo' in by ? stepsOfUndo(by.undo, version) : [];
  return withScratch(services, place, async (client) => {
    await readShape(client);
    const history = [...(await readToolHistory(services, client)).steps.values()];
    await client.query(BOUND_STATEMENTS);
    if ('changes' in by) {
      const inverse = await invert(services, client, version, by.changes, place);
      return inverse.obstacle ? inverse : { steps: [...inverse.steps, ...history] };
    }
    const steps = [...undo, ...history];
    await applyVersions(client, { version: place.version, stepsDone: 0 }, [forNewDatabase(version)]);
    await requireWorkingUndo(version.number, place.version, goBack(client, steps, place));
    return { steps };
  });
}

function stepsOfUndo(undo: string[], { steps }: VersionSteps): Step[] {
  const { search_path = 'public' } = steps[0]?.settings ?? {};
  const statements = undo.flatMap((text) => splitStatements(text.replace(/^\uFEFF/, '')));
  if (statements.length === 0) throw invalidInput({ path: ['undo'], message: 'must hold a statement' });
  return statements.map(({ text }, index): Step => {
    const bytes = Buffer.from(text);
    const [facts] = scanSql(bytes, 0, bytes.length).statements;
    if (!facts || facts.need === 'server' || NOT_IN_UNDO.test(facts.kind)) {
      const message = `cannot hold ${facts?.kind}: it runs inside one transaction, on one tenant's database`;
      throw invalidInput({ path: ['undo'], message });
    }
    // Only the first sets the path, so that a SET among them holds.
    return {
      sql: text,
      kind: facts.need === 'write' && facts.action?.type !== 'procedure' ? 'data' : 'schema',
      settings: index === 0 ? { search_path } : {},
    };
  });
}

/** Runs the version step by step to see what each does, then undoes them, last first. */
async function invert(
  services: Services,
  client: pg.Client,
  { number, steps }: VersionSteps,
  changes: Change[],
  earlier: EarlierVersion,
): Promise<WayBack> {
  const done: { undoes: number; change: Change; before: Shape; after: Shape }[] = [];
  const schemaChanges = changes.filter(({ kind }) => kind === 'schema');
  let before = await readShape(client);
  for (const [undoes, step] of steps.entries()) {
    if (step.kind === 'data') continue;
    const change = schemaChanges[done.length];
    if (!change) return { steps: [], obstacle: `the effect of ${excerpt(step.sql)} is not on record` };
    await applyVersions(client, { version: earlier.version, stepsDone: 0 }, [{ number, steps: [step] }]);
    const after = await readShape(client);
    const why = whyIrreversible(change, before, after);
    if (why) return { steps: [], obstacle: `${excerpt(step.sql)} cannot be undone: ${why}` };
    done.push({ undoes, change, before, after });
    before = after;
  }

  const toolTables = [...(await readToolHistory(services, client)).steps.keys()];
  const inverse: WayBack['steps'] = [];
  await client.query('BEGIN');
  for (const { undoes, change, before, after } of done.reverse()) {
    const checks = isRenaming(change) ? [] : checksForLoss(before, after, toolTables);
    const statements = await runInAnyOrder(client, inverseOf(change, before, after));
    const undoing = statements.map((sql): Step => ({ sql, kind: 'schema', settings: NEUTRAL }));
    inverse.push(...[...checks, ...undoing].map((step) => ({ ...step, undoes })));
  }
  const left = await earlier.compare(await readShape(client));
  return left[0]
    ? { steps: [], obstacle: `the version has no exact inverse: ${listDifferences(left)}` }
    : { steps: inverse };
}

/** Tenants may have written to what the version added, which its inverse would drop. */
function checksForLoss(before: Shape, after: Shape, toolTables: string[]): Step[] {
  return compareShapes(before, after).flatMap(({ label }) => {
    const [old, now] = [before.details.get(label), after.details.get(label)];
    if (now?.kind === 'table' && !old) return toolTables.includes(now.name) ? [] : requireEmptyTable(now);
    const [, table, column] =
      (now?.kind === 'column' && /^ALTER TABLE (.*) DROP COLUMN (.*)$/s.exec(now.removal)) || [];
    if (!now || !table || !column || !before.details.has(`table ${table}`) || toolTables.includes(table)) return [];
    if (after.details.has(`expression of ${now.name}`)) return [];
    const typeOf = (definition: string): string => definition.replace(/ COLLATE .*/s, '');
    if (old) return requireConvertible(table, column, typeOf(now.definition), typeOf(old.definition));
    const fallback = after.details.get(`default of ${now.name}`)?.definition.replace(/^.*? SET DEFAULT /s, '');
    return requireUnusedColumn(table, column, typeOf(now.definition), fallback);
  });
}
