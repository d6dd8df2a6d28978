import type { SchemaReport } from '../../engine/imports.js';
import type { Step } from './steps.js';

const MAX_SHOWN_CHARACTERS = 300;

export type Result =
  | { status: 'executed'; kind: string; table?: string }
  | { status: 'skipped'; reason: string }
  | { status: 'failed'; error: string; sqlstate?: string };

export interface StepRun {
  step: Step;
  result: Result;
}

export function summarize(runs: StepRun[]): SchemaReport {
  const { created, skipped, errors }: Omit<SchemaReport, 'details'> = { created: [], skipped: [], errors: [] };
  const by_kind: Record<string, number> = {};
  for (const { step, result } of runs) {
    const where = { line: step.line, statement: show(step.text) };
    if (result.status === 'skipped') skipped.push({ ...where, reason: result.reason });
    else if (result.status === 'failed') errors.push({ ...where, error: result.error, sqlstate: result.sqlstate });
    else {
      by_kind[result.kind] = (by_kind[result.kind] ?? 0) + 1;
      if (result.table) created.push(result.table);
    }
  }
  const counts = { total: runs.length, skipped: skipped.length, failed: errors.length };
  const executed = counts.total - counts.skipped - counts.failed;
  return { created, skipped, errors, details: { ...counts, executed, by_kind } };
}

/** For the runs that a rollback has taken back. */
export function markUndone(runs: StepRun[], reason: string): void {
  for (const run of runs) if (run.result.status === 'executed') run.result = { status: 'skipped', reason };
}

function show(text: string): string {
  const shown = text.length > MAX_SHOWN_CHARACTERS ? `${text.slice(0, MAX_SHOWN_CHARACTERS)}…` : text;
  return shown
    .replace(/(\bidentified\s+(?:by|with|via)\b).*/is, "$1 '***'")
    .replace(/((?:\b|_)password[\s=]+)(?:E?'(?:[^']|'')*'?|(?<==)\S+)/gi, "$1'***'");
}
