import type { Step } from '../../../../shared/catalog/tables/blueprints.js';
import { VERSION_LIBRARY } from '../../../../shared/engines/redis/roles.js';
import { excerpt } from '../../../blueprints/phrases.js';
import type { Run, StepRunner } from '../../../blueprints/stepwise/engine.js';
import { type EngineError, failedAs } from '../../../engine/errors.js';
import { StepFailure } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import type { Client } from '../protocol/client.js';
import {
  applyStatements,
  install,
  type Libraries,
  labelOf,
  readLibraries,
  readStatement,
  shapeOf,
  statementFor,
  stepFor,
} from './libraries.js';
import { tryLock } from './lock.js';

class FailedStep extends StepFailure {
  readonly sqlstate = undefined;

  constructor(
    readonly step: Step,
    { message, code }: EngineError,
  ) {
    super('rejected', message, code);
  }

  describe(): string {
    return `${excerpt(this.step.sql)} failed: ${this.message}`;
  }
}

/** A run of steps and its record are one command, so clients never see a part of a version. */
export function runnerOf(services: Services, client: Client): StepRunner {
  let staged: Step[] = [];

  async function commit(edit?: (libraries: Libraries) => unknown): Promise<void> {
    const steps = staged;
    staged = [];
    const libraries = applyStatements(
      await readLibraries(client),
      steps.map(({ sql }) => sql),
    );
    edit?.(libraries);
    await install(client, libraries).catch(async (error: unknown) => {
      if (!steps[0] || !failedAs(error, 'rejected')) throw error;
      // The server names a function that two libraries have, but not the library.
      const named = /Function (\w+)/.exec(error.message)?.[1];
      throw new FailedStep(steps.findLast(({ sql }) => named && sql.includes(named)) ?? steps[0], error);
    });
  }

  async function runSteps({ steps, from, journal }: Run): Promise<void> {
    staged = steps.slice(from);
    if (journal) await journal(steps.length);
    else if (staged[0]) await commit();
  }

  const readRecord = async (): Promise<string | undefined> =>
    /^-- (.*)$/m.exec((await readLibraries(client)).get(VERSION_LIBRARY) ?? '')?.[1];
  const writeRecord = (text: string): Promise<void> =>
    commit((libraries) =>
      libraries.set(
        VERSION_LIBRARY,
        `#!lua name=${VERSION_LIBRARY}\n-- ${text}\nredis.register_function('${VERSION_LIBRARY}', function() end)`,
      ),
    );

  return {
    readShape: async () => shapeOf(await readLibraries(client)),
    runStep: (step) => runSteps({ steps: [step], from: 0 }),
    runSteps,
    runBack: runSteps,
    async undo({ statement }, before) {
      const name = readStatement(statement)?.name ?? '';
      const steps = [stepFor(statementFor(name, before.parts[labelOf(name)]))];
      await runSteps({ steps, from: 0 });
      return steps;
    },
    tryLock: () => tryLock(services, client),
    record: {
      create: async (text) => void ((await readRecord()) ?? (await writeRecord(text))),
      read: readRecord,
      write: writeRecord,
      drop: () => commit((libraries) => libraries.delete(VERSION_LIBRARY)),
    },

    // A version holds no keys, and its one command is never in doubt, waits for no lock and ends at once.
    readRows: async () => [],
    emptyTables: async () => {},
    fingerprint: async () => '',
    boundLockWaits: async () => {},
    interrupt: async () => {},
  };
}
