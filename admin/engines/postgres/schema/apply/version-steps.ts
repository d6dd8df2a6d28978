/** What each step of a version needs to know of the others: where to commit, and how long temporary objects live. */

import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { StepSource } from '../../../../engine/schema.js';
import { stepOf } from './steps.js';

/** The first and last of the steps that need each other. */
type Span = { from: number; to: number };

/** It reads the text as it is, since the statement may stand in a block. */
const MAKES_TEMPORARY =
  /\b(?:create|into)\s+(?:global\s+|local\s+)?(?:temp(?:orary)?\s+(?:table\s+|view\s+|sequence\s+)?|\w+\s+pg_temp\.)(if\s+not\s+exists\s+)?"?([\p{L}\d_]+)/giu;
/** Data steps make their temporary tables as the agent, and schema steps run as the owner. */
const SHARE_TEMPORARY = `SET ROLE NONE; DO $$ BEGIN IF pg_catalog.pg_my_temp_schema() <> 0 THEN
  GRANT ALL ON ALL TABLES IN SCHEMA pg_temp TO PUBLIC; END IF; END $$; RESET ROLE;\n`;

export function stepsOf(changes: StepSource[]): Step[] {
  const temporary = temporarySpans(changes);
  const lastOfTransaction = new Map(changes.map(({ facts }, index) => [facts.transaction, index]));
  let [transactionEnd, temporaryEnd] = [-1, -1];
  return changes.map((change, index) => {
    const step = stepOf(change);
    transactionEnd = Math.max(transactionEnd, lastOfTransaction.get(change.facts.transaction) ?? index);
    temporaryEnd = Math.max(temporaryEnd, temporary.get(index) ?? -1);
    if (step.kind === 'schema' && index <= temporaryEnd && /\b(select|table)\b.*\b(from|table)\b/is.test(step.sql)) {
      if (!step.concurrent) step.runAs = SHARE_TEMPORARY + (step.runAs ?? step.sql);
    }
    if (index === temporaryEnd) step.endsTemporary = true;
    // A run that is taken up again has a new session, so no commit may part a temporary object from its uses.
    if (index >= Math.max(transactionEnd, temporaryEnd) && index < changes.length - 1) step.commits = true;
    return step;
  });
}

/** For each step that makes temporary objects, the last that uses one of them. */
function temporarySpans(changes: StepSource[]): Map<number, number> {
  const open = new Map<string, Span>();
  const spans: Span[] = [];
  const begin = (name: string, index: number, anew: boolean): void => {
    if (open.has(name) && !anew) return;
    const span = { from: index, to: index };
    open.set(name, span);
    spans.push(span);
  };
  for (const [index, { kind, statement, facts }] of changes.entries()) {
    if (kind === 'data') {
      for (const [, ifAbsent, name = ''] of statement.matchAll(MAKES_TEMPORARY)) {
        begin(name.toLowerCase(), index, !ifAbsent);
      }
      for (const name of facts.temporary ?? []) begin(name.toLowerCase(), index, false);
    }
    if (open.size === 0) continue;
    const text = [statement, ...(facts.innerNames ?? [])].join(' ').toLowerCase();
    const words = new Set(text.match(/[\p{L}\d_]+/gu));
    for (const [name, span] of open) {
      if (/^[\p{L}\d_]+$/u.test(name) ? words.has(name) : text.includes(name)) span.to = index;
    }
  }
  const ends = new Map<number, number>();
  for (const { from, to } of spans) ends.set(from, Math.max(to, ends.get(from) ?? to));
  return ends;
}
