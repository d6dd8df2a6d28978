/** DDL cannot share a transaction with its record. So the record says, before each statement, how to tell if that has run. */

import type { Progress, VersionSteps } from '../../engine/schema.js';
import type { ProgressRecord, Run, StepRunner } from './engine.js';

const FORMAT = 1;

export function createRecord({ record }: StepRunner, version: number): Promise<void> {
  return record.create(encode({ version, stepsDone: 0 }));
}

export function writeRecord({ record }: StepRunner, progress: ProgressRecord): Promise<void> {
  return record.write(encode(progress));
}

export async function readRecord(runner: StepRunner): Promise<ProgressRecord> {
  const { format, ...record } = JSON.parse((await runner.record.read()) ?? '{}');
  if (format > FORMAT) throw new Error("A newer Tenantry wrote this database's version record; upgrade.");
  if (!format) throw new Error('The database has lost its version record; roll it back to a backup.');
  return record;
}

/** Under the schema lock. */
export async function settleRecord(runner: StepRunner): Promise<ProgressRecord> {
  const { doubt, ...record } = await readRecord(runner);
  if (!doubt) return record;
  if ((await runner.fingerprint(doubt.objects)) !== doubt.fingerprint) (record.back ?? record).stepsDone++;
  await writeRecord(runner, record);
  return record;
}

export function progressOf(record: ProgressRecord): Progress {
  const { version, partOf, back } = record;
  const [stepsDone, stepsUndone] = [stepsBegun(record), stepsBegun(back)];
  return { version, stepsDone, ...(stepsDone > 0 && { partOf }), ...(stepsUndone > 0 && { stepsUndone }) };
}

/** A step that is committed in part counts. */
export function stepsBegun(run: { stepsDone: number; within?: string } | undefined): number {
  return (run?.stepsDone ?? 0) + (run?.within === undefined ? 0 : 1);
}

/** Runs each of `versions` that the database lacks, and records each step. */
export async function applyVersions(runner: StepRunner, versions: VersionSteps[]): Promise<void> {
  let { version, stepsDone: from, within, carried } = await readRecord(runner);
  for (const { number, steps, transactions } of versions.filter(({ number }) => number > version)) {
    const journal: Run['journal'] = (stepsDone, next) =>
      writeRecord(
        runner,
        stepsDone < steps.length ? { version, stepsDone, partOf: number, ...next } : { version: number, stepsDone: 0 },
      );
    await runner.runSteps({ steps, from, within, carried, asWritten: transactions === 'as_written', journal });
    [version, from, within, carried] = [number, 0, undefined, undefined];
  }
}

function encode(record: ProgressRecord): string {
  return JSON.stringify({ format: FORMAT, ...record });
}
