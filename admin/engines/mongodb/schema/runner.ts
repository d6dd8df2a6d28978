import { differingParts } from '../../../blueprints/differences.js';
import type { StepEngine, StepRunner } from '../../../blueprints/stepwise/engine.js';
import { throwAsEngineError } from '../errors.js';
import { withServer } from '../servers/connections.js';
import { runSteps } from './apply/apply.js';
import { emptyCollections, readStoredRows } from './apply/rows.js';
import { type OwnerSession, withOwnerSession } from './apply/session.js';
import { undoChange, whyIrreversible } from './inverse.js';
import { fingerprint, readShape, type Shape } from './shape.js';
import { stepsOfUndo } from './statements/checks.js';

export const stepEngine: StepEngine<Shape> = {
  connect: (services, database, work) => withOwnerSession(services, database, (session) => work(runnerOf(session))),
  throwAsEngineError,
  async sortOf(services, server) {
    const { versionArray } = await withServer(services, server, (client) =>
      client.db('admin').command({ buildInfo: 1 }),
    );
    const release = versionArray.slice(0, 2).join('.');
    return { key: release, major: Number(release), name: `MongoDB ${release}` };
  },
  stepOf: ({ statement, kind }) => ({ sql: statement, kind, settings: {} }),
  stepsOfUndo,
  isBlank: ({ collections }) => collections.length === 0,
  compareShapes: differingParts,
  tolerates: ({ label, expected }, { allow_new_collections }) =>
    Boolean(allow_new_collections) && label.startsWith('collection ') && expected === undefined,
  whyIrreversible,
};

export function runnerOf(session: OwnerSession): StepRunner<Shape> {
  const { db } = session;
  return {
    readShape: () => readShape(db),
    readRows: (_, maxBytes) => readStoredRows(db, maxBytes),
    fingerprint: (objects) => fingerprint(db, objects),
    runStep: (step) => runSteps(session, { steps: [step], from: 0 }),
    runSteps: (run) => runSteps(session, run),
    emptyTables: () => emptyCollections(session),
    undo: (change, before) => undoChange(session, change, before),
    runBack: (run) => runSteps(session, { ...run, guarded: true }),
    tryLock: () => session.tryLock(),
    async boundLockWaits(timeoutMs) {
      session.lockTimeoutMs = timeoutMs;
    },
    interrupt: () => session.interrupt(),
    record: session.record,
  };
}
