import { createHash } from 'node:crypto';
import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import { failingThrough } from '../../engine/errors.js';
import type { SchemaSession, VersionSteps } from '../../engine/schema.js';
import type { Services } from '../../services.js';
import type { BackStep, Run, StepEngine, StepRunner } from './engine.js';
import { applyVersions, progressOf, readRecord, settleRecord, stepsBegun, writeRecord } from './progress.js';
import { withCopy } from './scratch.js';
import { stored } from './versions.js';

export function withSession<Result>(
  engine: StepEngine,
  services: Services,
  database: PlacedDatabase,
  work: (session: SchemaSession) => Promise<Result>,
): Promise<Result> {
  return engine.connect(services, database, (runner) =>
    work(failingThrough(sessionOf(engine, services, database, runner), engine.throwAsEngineError)),
  );
}

function sessionOf(
  engine: StepEngine,
  services: Services,
  database: PlacedDatabase,
  runner: StepRunner,
): SchemaSession {
  return {
    tryLock: async () => ((await runner.tryLock()) ? progressOf(await settleRecord(runner)) : undefined),
    readProgress: async () => progressOf(await readRecord(runner)),
    async readShape() {
      for (;;) {
        const before = await readRecord(runner);
        const shape = stored(await runner.readShape());
        if (JSON.stringify(await readRecord(runner)) === JSON.stringify(before))
          return { shape, ...progressOf(before) };
      }
    },
    async apply(progress, versions, options) {
      if (!versions.some(({ number }) => number > progress.version)) return;
      if (options?.dryRun) return withCopy(engine, services, database, (copy) => applyVersions(copy, versions));
      await runner.boundLockWaits(options?.lockTimeoutMs ?? 0);
      await applyVersions(runner, versions);
    },
    record: (version) => writeRecord(runner, { version, stepsDone: 0 }),
    // A way back is first tried on a copy with the tenant's rows, and then journalled.
    async goBack(steps, earlier, lockTimeoutMs, forward) {
      const record = await readRecord(runner);
      const { back } = record;
      const hashes = steps.map(({ sql }) => createHash('sha256').update(sql).digest('base64').slice(0, 8));
      // What has run must not run again, so a way back may be mended only behind that.
      if (back?.hashes.slice(0, stepsBegun(back)).some((hash, at) => hash !== hashes[at]))
        throw new Error('this way back does not begin with the steps that an earlier one has run');
      const run = { steps, from: back?.stepsDone ?? 0, within: back?.within, carried: back?.carried };
      const differences = await withCopy(engine, services, database, async (copy) => {
        await copy.runBack(run);
        return earlier.compare(await copy.readShape());
      });
      if (differences.length > 0) return differences;

      await runner.boundLockWaits(lockTimeoutMs);
      const journal: Run['journal'] = (stepsDone, { doubt, within, carried } = {}) =>
        writeRecord(runner, { ...record, back: { hashes, stepsDone, within, carried }, doubt });
      await runner.runBack({ ...run, journal }).catch(async (error: unknown) => {
        // Where this fails too, the record says how far the tenant has come.
        await goForwardAgain(runner, steps, earlier.version, forward).catch(() => {});
        throw error;
      });
      await writeRecord(runner, { version: earlier.version, stepsDone: 0 });
      return [];
    },
    interrupt: () => runner.interrupt(),
  };
}

/**
 * A write or a lock that came after the trial has stopped a way back. An inverse loses no data, so the changes that it
 * has undone are made again. A user's own undo has no such counterpart.
 */
async function goForwardAgain(
  runner: StepRunner,
  steps: BackStep[],
  earlier: number,
  forward: VersionSteps,
): Promise<void> {
  const { back, ...before } = await settleRecord(runner);
  const [last, failed] = back ? [steps[back.stepsDone - 1], steps[back.stepsDone]] : [];
  if (last?.undoes === undefined || last.undoes === failed?.undoes || back?.within !== undefined) return;
  const journal: Run['journal'] = (stepsDone, next) =>
    writeRecord(runner, { version: earlier, stepsDone, partOf: forward.number, ...next });
  await journal(last.undoes);
  await runner.runSteps({ steps: forward.steps.slice(0, before.stepsDone || undefined), from: last.undoes, journal });
  await writeRecord(runner, before);
}
