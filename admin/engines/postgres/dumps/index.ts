import { codeOf, messageOf } from '../../../../shared/errors.js';
import { type Dumps, UnusableDump } from '../../../engine/dumps.js';
import { throwAsEngineError } from '../errors.js';
import { ProgramFailure } from '../servers/client-program.js';
import { findDifference } from './comparison.js';
import { isStatementFault } from './derived-data.js';
import { COMPRESSED, copyDatabase, dumpDatabase, restoreDatabase } from './dump.js';

export const dumps: Dumps = {
  async *dump(services, database) {
    try {
      yield* dumpDatabase(services, database, { extraArgs: [COMPRESSED] });
    } catch (error) {
      throwAsEngineError(error);
    }
  },
  restore: (...args) => restoreDatabase(...args).catch(blameDump),
  copy: (...args) => copyDatabase(...args).catch(throwAsEngineError),
  findDifference: (...args) => findDifference(...args).catch(throwAsEngineError),
};

function blameDump(cause: unknown): never {
  if (!(cause instanceof ProgramFailure || isStatementFault(cause))) throwAsEngineError(cause);
  throw new UnusableDump('rejected', messageOf(cause), codeOf(cause), { cause });
}
