import type { Connection } from 'mysql2/promise';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { StepEngine, StepRunner } from '../../../blueprints/stepwise/engine.js';
import type { Services } from '../../../services.js';
import { throwAsEngineError } from '../errors.js';
import { queryServer, withDatabase } from '../servers/connections.js';
import { boundLockWaits, runSteps } from './apply/apply.js';
import { requireSources } from './apply/looking-back.js';
import { recordIn, tryLock } from './apply/progress.js';
import { emptyTables, readStoredRows, readToolHistory } from './apply/rows.js';
import { runStep, stepOf, stepsOf } from './apply/steps.js';
import { compareShapes, fingerprint, readShape, type Shape } from './shape/shape.js';
import { stepsOfUndo } from './undo/given-undo.js';
import { runBack } from './undo/go-back.js';
import { undoChange, whyIrreversible } from './undo/inverse.js';

export const stepEngine: StepEngine<Shape> = {
  connect: (services, database, work) =>
    withDatabase(services, database, 'owner', (connection) => work(runnerOf(services, database, connection))),
  throwAsEngineError,
  async sortOf(services, server) {
    const [row] = await queryServer<{ version: string }>(services, server, 'SELECT @@version AS version');
    const release = row?.version.split('.', 2).join('.') ?? '';
    return { key: release, major: Number(release), name: `MySQL ${release}` };
  },
  stepOf,
  stepsOf,
  requireSources,
  stepsOfUndo,
  isBlank: ({ details }) => [...details.values()].every(({ sort }) => sort === 'database'),
  compareShapes,
  // A view or an expression.
  mayPrintOtherwise: ({ expected, actual }) => Boolean(expected?.includes('(') && actual),
  whyIrreversible,
};

export function runnerOf(services: Services, database: PlacedDatabase, connection: Connection): StepRunner<Shape> {
  return {
    readShape: () => readShape(connection),
    readHistory: (shape) => readToolHistory(services, connection, shape),
    readRows: (shape, maxBytes) => readStoredRows(connection, shape, maxBytes),
    fingerprint: (objects) => fingerprint(connection, database.name, objects),
    runStep: (step) => runStep(connection, step),
    runSteps: (run) => runSteps(connection, database.name, run),
    emptyTables: () => emptyTables(connection),
    undo: (change, before, unguarded) => undoChange(connection, change, before, unguarded),
    runBack: (run) => runBack(connection, database.name, run),
    tryLock: () => tryLock(connection, database.id),
    boundLockWaits: (timeoutMs) => boundLockWaits(connection, timeoutMs),
    async interrupt() {
      await queryServer(services, database.server, `KILL QUERY ${connection.threadId}`);
    },
    record: recordIn(connection),
  };
}
