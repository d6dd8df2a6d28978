import { messageOf } from '../../../../shared/errors.js';
import { type Dumps, UnusableDump } from '../../../engine/dumps.js';
import { errnoOf, isUnreachable, withEngineErrors } from '../errors.js';
import { loginOf } from '../servers/connections.js';
import { withDumpReader } from './format.js';
import { compareWith, fill } from './restore.js';
import { dumpOf, takeSnapshot } from './snapshot.js';

export const dumps: Dumps = withEngineErrors<Dumps>({
  dump: (services, database) => dumpOf(services, loginOf(services, database, 'superuser')),

  restore: (services, database, dump, options) =>
    withDumpReader(dump, async (reader) =>
      fill(services, loginOf(services, database, 'owner'), await reader.contents(), options),
    ).catch(blameDump),

  async copy(services, from, to, options): Promise<string[]> {
    const { snapshot, contents } = await takeSnapshot(services, loginOf(services, from, 'superuser'), options);
    return fill(services, loginOf(services, to, 'owner'), contents, options).finally(() => snapshot.close());
  },

  findDifference: (services, database, dump) =>
    withDumpReader(dump, async (reader) => {
      const contents = await reader.contents();
      for await (const _ of contents.statements);
      return compareWith(services, loginOf(services, database, 'superuser'), contents);
    }),
});

function blameDump(cause: unknown): never {
  if (!errnoOf(cause) || isUnreachable(cause)) throw cause;
  throw new UnusableDump('rejected', messageOf(cause), String(errnoOf(cause)), { cause });
}
