/** Refuses steps that ask the session about a statement which a tenant would not have run just before. */

import { sql } from 'kysely';
import type { Change, Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { splitStatements } from '../../../../../shared/engines/mysql/sql/split.js';
import { ApiError } from '../../../../../shared/errors.js';
import { excerpt } from '../../../../blueprints/phrases.js';
import type { Services } from '../../../../services.js';
import { dialectFor, tokensOf } from '../statements/text.js';
import { maySetInsertId, readsInsertId, stepOf } from './steps.js';

const COUNTS = /^(row_count|found_rows)$/;

/** Tenantry's own statements come between two steps, so a count holds only within one. */
export function countsEarlierStep(step: Step): boolean {
  if (step.kind !== 'data' || !/row_count|found_rows/i.test(step.sql)) return false;
  const tokens = tokensOf(statementsOf(step)[0]?.sql ?? '', step.settings);
  return tokens.some(({ word }, at) => COUNTS.test(word) && tokens[at + 1]?.type === '(');
}

export async function requireSources(services: Services, changes: Change[]): Promise<void> {
  for (const [at, change] of changes.entries()) {
    const step = stepOf(change);
    const refusal = (why: string): ApiError =>
      new ApiError('bad_request', `${excerpt(step.sql)} ${why}.`, {
        reason: 'incomplete_data_step',
        change_id: change.id,
      });
    if (countsEarlierStep(step))
      throw refusal('would not count the statement before it on a tenant. Dismiss both, and add them as one data step');
    if (step.kind !== 'data' || !readsInsertId(step)) continue;
    const statements = statementsOf(step);
    if (statements.slice(0, statements.findIndex(readsInsertId)).some(maySetInsertId)) continue;
    const source = changes.slice(0, at).findLast((earlier) => maySetInsertId(stepOf(earlier)));
    if (!source || (await leavesOutInsert(services, source, change)))
      throw refusal('needs the id of an insert that is not kept. Keep that step by its id, or dismiss this one');
  }
}

/** Keeping all steps at once passes over plain inserts. */
async function leavesOutInsert({ catalog }: Services, source: Change, reader: Change): Promise<boolean> {
  const between = catalog
    .selectFrom('workspace_changes')
    .select('id')
    .where('workspace_id', '=', reader.workspace_id)
    .where('state', '=', 'undecided')
    .where('position', '>', source.position)
    .where('position', '<', reader.position)
    .where(
      sql<boolean>`facts->>'client' = ${reader.facts.client ?? null} AND statement ~* '^(insert|replace)' AND NOT facts ? 'temporary'`,
    );
  return (await between.limit(1).executeTakeFirst()) !== undefined;
}

function statementsOf(step: Step): Step[] {
  return splitStatements(step.sql, { dialect: dialectFor(step.settings) }).map(({ text }) => ({ ...step, sql: text }));
}
