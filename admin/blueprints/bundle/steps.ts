/** Steps as a bundle has them, and back. */

import { isDeepStrictEqual } from 'node:util';
import type { ChangeFacts, SessionSettings, Step } from '../../../shared/catalog/tables/blueprints.js';
import type { StepSource } from '../../engine/schema.js';
import type { BundledStep } from './format.js';

/** `facts` are those of the changes that the first steps were made from. Any further step is history. */
export function bundleSteps(steps: Step[], facts: ChangeFacts[]): BundledStep[] {
  const hasTemporary = steps.some(({ endsTemporary }) => endsTemporary);
  return steps.map(({ kind, sql, settings, commits }, index) => {
    const known = facts[index];
    if (!known) return { kind: 'history', sql };
    return {
      kind,
      sql,
      session: isDeepStrictEqual(settings, steps[index - 1]?.settings) ? undefined : sortedByName(settings),
      migration: known.automatic || known.doubt ? true : undefined,
      commit: commits,
      touched: known.touched,
      dropped: known.dropped,
      rewritten: known.rewritten,
      temporary: known.temporary,
      uses: hasTemporary ? known.innerNames : undefined,
    };
  });
}

/** The changes that a workspace would have captured. `label` sets their transactions apart from other versions'. */
export function unbundleSteps(steps: BundledStep[], label: string): { changes: StepSource[]; history: Step[] } {
  const changes: StepSource[] = [];
  const history: Step[] = [];
  let settings: SessionSettings = { search_path: 'public' };
  let commits = 0;
  for (const { kind, sql, session, migration, commit, uses, ...facts } of steps) {
    settings = session ?? settings;
    if (kind === 'history') history.push({ sql, kind: 'data', settings: {} });
    else {
      const transaction = `${label} ${commits}`;
      changes.push({
        kind,
        statement: sql,
        settings,
        facts: { ...facts, automatic: migration, innerNames: uses, transaction },
      });
    }
    if (commit) commits++;
  }
  return { changes, history };
}

export function sortedByName<Value extends object>(value: Value): Value {
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) as Value;
}
