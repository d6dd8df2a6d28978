import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { compress } from '../../../backup-store/compression.js';
import { withFrames } from '../../../backup-store/frames.js';
import { type Bytes, type Dumps, type FillOptions, UnusableDump } from '../../../engine/dumps.js';
import { failedAs } from '../../../engine/errors.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { compareContents } from './compare.js';
import { fill } from './fill.js';
import { framesOf, readContents } from './format.js';
import { RawSession, withRawSession } from './raw-session.js';
import { takeSnapshot } from './snapshot.js';

type Place = Pick<PlacedDatabase, 'server' | 'name'>;

export const dumps: Dumps = {
  dump: (services, { server, name }) => dumpOf(services, superuserLogin(services, server), name),

  async restore(services, { server, name }, dump, options): Promise<string[]> {
    await withRawSession(services, superuserLogin(services, server), (session) =>
      withFrames(dump, async (frames) => fill(session, name, await readContents(frames), options)).catch(blameDump),
    );
    return [];
  },

  copy: (services, from, to, options) => copyDatabase(services, from, to, options).then(() => []),

  findDifference: (services, { server, name }, dump) =>
    withRawSession(services, superuserLogin(services, server), (session) =>
      withFrames(dump, async (frames) =>
        compareContents(await readContents(frames), await takeSnapshot(session, name)),
      ),
    ),
};

export function dumpOf(services: Services, login: ServerLogin, name: string): Bytes {
  async function* frames(): AsyncGenerator<Buffer> {
    const session = await RawSession.open(services, login);
    try {
      yield* framesOf(await takeSnapshot(session, name));
    } finally {
      session.close();
    }
  }
  return compress(frames());
}

export function copyDatabase(services: Services, from: Place, to: Place, options?: FillOptions): Promise<void> {
  return withRawSession(services, superuserLogin(services, from.server), (source) =>
    withRawSession(services, superuserLogin(services, to.server), async (target) =>
      fill(target, to.name, await takeSnapshot(source, from.name, options)),
    ),
  );
}

function blameDump(cause: unknown): never {
  throw failedAs(cause, 'rejected') ? new UnusableDump('rejected', cause.message, cause.code, { cause }) : cause;
}
