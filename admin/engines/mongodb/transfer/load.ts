import { createReadStream } from 'node:fs';
import type { Document } from 'bson';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../../shared/errors.js';
import { ByteReader } from '../../../backup-store/frames.js';
import { failedAs } from '../../../engine/errors.js';
import { StepFailure } from '../../../engine/schema.js';
import type { LoadSource } from '../../../engine/transfer.js';
import type { Services } from '../../../services.js';
import { tick } from '../dumps/clock.js';
import { insertAsTheyAre } from '../dumps/fill.js';
import { withRawSession } from '../dumps/raw-session.js';
import type { MongoSource } from '../imports/login.js';
import { type Source, withSourceDatabase } from '../imports/source.js';
import { print } from '../language/script.js';
import { explain } from '../schema/apply/step-failure.js';
import { stepEngine } from '../schema/runner.js';
import { commandsFor } from '../schema/shape.js';
import { whyNotStep } from '../schema/statements/checks.js';
import { loginOf } from '../servers/connections.js';
import { type Incoming, readArchive } from './archive.js';

const BATCH_BYTES = 4 << 20;

export async function load(
  services: Services,
  database: PlacedDatabase,
  source: LoadSource<MongoSource>,
): Promise<string[]> {
  if ('login' in source) {
    return withSourceDatabase(services, source.login, async (live) => fill(services, database, await readLive(live)));
  }
  const bytes = new ByteReader(createReadStream(source.file));
  try {
    return await fill(services, database, await readArchive(bytes));
  } finally {
    await bytes.close();
  }
}

async function readLive(source: Source): Promise<Incoming> {
  const collections = await source.collections();
  await source.takeSnapshot(collections);
  async function* batches(): Incoming['batches'] {
    for (const collection of collections.filter(({ type }) => type !== 'view')) {
      let [documents, size]: [Buffer[], number] = [[], 0];
      for await (const document of source.documents(collection)) {
        documents.push(Buffer.from(document));
        size += document.length;
        if (size < BATCH_BYTES) continue;
        yield { store: collection.name, documents };
        [documents, size] = [[], 0];
      }
      yield { store: collection.name, documents };
    }
  }
  return { collections, batches: batches(), leftOut: source.snapshotWarnings(collections) };
}

/** Definitions run as the owner, like any step. Only a superuser may write a time series' buckets. */
function fill(
  services: Services,
  database: PlacedDatabase,
  { collections, batches, leftOut }: Incoming,
): Promise<string[]> {
  const commands = collections.map(commandsFor);
  return stepEngine
    .connect(services, database, async (runner) => {
      const define = async (command: Document): Promise<void> => {
        const sql = print(command);
        const why = whyNotStep(sql);
        if (why) throw new ApiError('bad_request', `The definition of a collection ${why}; nothing was loaded.`);
        await runner.runStep({ sql, kind: 'schema', settings: {} });
      };
      for (const command of commands.flatMap((own) => own.slice(0, 1))) await define(command);
      await withRawSession(services, loginOf(services, database, 'superuser'), async (session) => {
        for await (const { store, documents } of batches)
          await insertAsTheyAre(session, database.name, store, documents);
        await tick(session);
      });
      for (const command of commands.flatMap((own) => own.slice(1))) await define(command);
      return leftOut;
    })
    .catch((error: unknown) => {
      if (!failedAs(error, 'rejected')) throw error;
      const fault = error instanceof StepFailure ? error.describe() : explain(Number(error.code), error.message);
      throw new ApiError('bad_request', `The source could not be loaded: ${fault}.`);
    });
}
