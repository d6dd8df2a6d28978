import { codeOf, messageOf } from '../../../../shared/errors.js';
import { type Dumps, UnusableDump } from '../../../engine/dumps.js';
import { ProgramFailure } from '../../../servers/program.js';
import { throwAsEngineError, withEngineErrors } from '../errors.js';
import { findDifference } from './comparison.js';
import { isStatementFault } from './derived-data.js';
import { COMPRESSED, copyDatabase, dumpDatabase, restoreDatabase } from './dump.js';

export const dumps: Dumps = withEngineErrors<Dumps>({
  async *dump(services, database) {
    try {
      yield* dumpDatabase(services, database, { extraArgs: [COMPRESSED] });
    } catch (error) {
      throwAsEngineError(error);
    }
  },
  restore: (...args) => restoreDatabase(...args).catch(blameDump),
  copy: copyDatabase,
  findDifference,
});

function blameDump(cause: unknown): never {
  if (!(cause instanceof ProgramFailure || isStatementFault(cause))) throw cause;
  throw new UnusableDump('rejected', messageOf(cause), codeOf(cause), { cause });
}
