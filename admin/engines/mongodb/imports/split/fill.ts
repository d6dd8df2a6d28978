/** No transaction holds a whole tenant. So a copy that fails, or was cut off, is taken out again. */

import { randomUUID } from 'node:crypto';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { elementsOf } from '../../../../../shared/engines/mongodb/bson.js';
import { ApiError } from '../../../../../shared/errors.js';
import { settleRecord, writeRecord } from '../../../../blueprints/stepwise/progress.js';
import { failedAs } from '../../../../engine/errors.js';
import type { FillTenant } from '../../../../engine/imports.js';
import type { Services } from '../../../../services.js';
import { UNCONFIRMED } from '../../dumps/collections.js';
import { inCommands, insertAsTheyAre } from '../../dumps/fill.js';
import { type RawSession, withRawSession } from '../../dumps/raw-session.js';
import { isUnreachable, throwAsEngineError } from '../../errors.js';
import { withOwnerSession } from '../../schema/apply/session.js';
import { explain } from '../../schema/apply/step-failure.js';
import { runnerOf } from '../../schema/runner.js';
import { listCollections } from '../../schema/shape.js';
import { loginOf } from '../../servers/connections.js';

export interface Load {
  collection: string;
  /** Every tenant gets the same documents. */
  isShared: boolean;
  count: number;
  batches(): AsyncIterable<Buffer[]>;
}

/** What the catalog keeps for a run that takes over. */
interface Mark {
  databaseId: string;
  /** The tenant's own record gets it once all documents are there. */
  loadId: string;
  collections: string[];
}

export function fillTenant(
  services: Services,
  database: PlacedDatabase,
  loads: Load[],
  commit: Parameters<FillTenant>[2],
): ReturnType<FillTenant> {
  return withOwnerSession(services, database, (session) =>
    withRawSession(services, loginOf(services, database, 'owner'), async (raw) => {
      const runner = runnerOf(session);
      if (!(await runner.tryLock())) throw new ApiError('unavailable', 'Its schema is being changed.');
      const record = await settleRecord(runner);
      const types = new Map((await listCollections(session.db)).map(({ name, type }) => [name, type]));
      const takeOut = async ({ collections }: Mark): Promise<void> => {
        for (const load of loads.filter(({ collection }) => collections.includes(collection))) {
          await remove(raw, database.name, load, types.get(load.collection) === 'timeseries');
        }
      };
      const earlier: Mark | null = JSON.parse(commit.earlierMark ?? 'null');
      if (earlier?.databaseId === database.id) {
        if (earlier.loadId === record.loadId) return {};
        await takeOut(earlier);
      }

      const filled: Load[] = [];
      for (const load of loads)
        if (await session.db.collection(load.collection).findOne({}, { projection: { _id: 1 } })) filled.push(load);
      const occupied = filled.find(({ isShared }) => !isShared);
      if (occupied) return { occupied: occupied.collection };
      const wanted = loads.filter((load) => load.count > 0 && !filled.includes(load));
      const lacking = wanted.find(({ collection }) => !types.has(collection));
      if (lacking)
        throw new Error(`It has no collection ${lacking.collection}; deploy the blueprint, and import again.`);

      const mark = {
        databaseId: database.id,
        loadId: randomUUID(),
        collections: wanted.map(({ collection }) => collection),
      };
      await commit.before(
        JSON.stringify(mark),
        loads.reduce((sum, { isShared, count }) => sum + (isShared ? 0 : count), 0),
        filled.map(
          ({ collection }) => `Reference collection ${collection} had documents already, and was left as it is.`,
        ),
      );
      for (const load of wanted) {
        await insert(raw, database.name, load).catch(async (error: unknown) => {
          if (!failedAs(error, 'rejected')) throw error;
          await takeOut(mark);
          throw new Error(
            `Collection ${load.collection} did not take its documents: ${explain(Number(error.code), error.message)}.`,
          );
        });
      }
      // This waits for the other members, and so for all that came before it.
      await writeRecord(runner, { ...record, loadId: mark.loadId });
      return {};
    }),
  ).catch(explainOutage);
}

async function insert(session: RawSession, database: string, { collection, batches }: Load): Promise<void> {
  for await (const batch of batches()) await insertAsTheyAre(session, database, collection, batch);
}

/** Only documents that are as the source has them, so that what a client wrote stays. A time series reorders fields. */
async function remove(
  session: RawSession,
  database: string,
  { collection, batches }: Load,
  byIdAlone: boolean,
): Promise<void> {
  const deleteOf = (document: Buffer): object => {
    const _id = { $eq: [...elementsOf(document)].find(({ name }) => name === '_id') };
    return { q: byIdAlone ? { _id } : { _id, $expr: { $eq: ['$$ROOT', { $literal: document }] } }, limit: 0 };
  };
  for await (const batch of batches()) {
    for (const documents of inCommands(batch))
      await session.run(database, { delete: collection, deletes: documents.map(deleteOf), ...UNCONFIRMED });
  }
}

/** The tenant then stays pending, for the job's next run. */
function explainOutage(error: unknown): never {
  if (isUnreachable(error) || failedAs(error, 'busy'))
    throw new ApiError('unavailable', 'Its server cannot be reached, or is busy.');
  throwAsEngineError(error);
}
