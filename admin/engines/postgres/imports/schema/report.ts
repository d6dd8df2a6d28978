import { z } from 'zod';
import type { Step } from './script.js';

const MAX_SHOWN_CHARACTERS = 300;

const listed = { line: z.int().optional(), statement: z.string() };

export const schemaReport = z.object({
  created: z.array(z.string()).describe('The tables that were created'),
  skipped: z.array(z.object({ ...listed, reason: z.string() })),
  errors: z.array(z.object({ ...listed, error: z.string(), sqlstate: z.string().optional() })),
  details: z.object({
    total: z.int(),
    executed: z.int(),
    skipped: z.int(),
    failed: z.int(),
    by_kind: z.record(z.string(), z.int()).describe('Executed statements, such as {"CREATE TABLE": 4}'),
  }),
});
export type SchemaReport = z.infer<typeof schemaReport>;

export type Result =
  | { status: 'executed'; kind: string; table?: string }
  | { status: 'skipped'; reason: string }
  | { status: 'failed'; error: string; sqlstate?: string };

export interface Outcome {
  step: Step;
  result: Result;
}

export function summarize(outcomes: Outcome[]): SchemaReport {
  const { created, skipped, errors }: Omit<SchemaReport, 'details'> = { created: [], skipped: [], errors: [] };
  const by_kind: Record<string, number> = {};
  for (const { step, result } of outcomes) {
    const where = { line: step.line, statement: show(step.text) };
    if (result.status === 'skipped') skipped.push({ ...where, reason: result.reason });
    else if (result.status === 'failed') errors.push({ ...where, error: result.error, sqlstate: result.sqlstate });
    else {
      by_kind[result.kind] = (by_kind[result.kind] ?? 0) + 1;
      if (result.table) created.push(result.table);
    }
  }
  const counts = { total: outcomes.length, skipped: skipped.length, failed: errors.length };
  const executed = counts.total - counts.skipped - counts.failed;
  return { created, skipped, errors, details: { ...counts, executed, by_kind } };
}

function show(text: string): string {
  const shown = text.length > MAX_SHOWN_CHARACTERS ? `${text.slice(0, MAX_SHOWN_CHARACTERS)}…` : text;
  return shown.replace(/(\bpassword[\s=]+)(?:E?'(?:[^']|'')*'?|(?<==)\S+)/gi, "$1'***'");
}
