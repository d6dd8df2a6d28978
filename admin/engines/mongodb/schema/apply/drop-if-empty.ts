import type { Guard } from '../../../../../shared/catalog/tables/rollouts.js';
import { OWN_PREFIX } from '../../../../../shared/engines/mongodb/own-collection.js';
import { listCollections } from '../shape.js';
import type { OwnerSession } from './session.js';

const ASIDE = `${OWN_PREFIX}_dropping`;

/** A collection cannot be locked. So it is first moved out of its clients' reach, and no write arrives behind the last look. */
export async function dropIfEmpty(session: OwnerSession, name: string, { loss }: Guard): Promise<void> {
  const maxTimeMS = session.lockTimeoutMs;
  const isEmpty = async (find: string): Promise<boolean> =>
    (await session.send({ find, projection: { _id: 1 }, limit: 1, singleBatch: true })).cursor.firstBatch.length === 0;
  const refusal = new Error(`data would be lost, since ${loss}`);
  if (!(await isEmpty(name))) throw refusal;
  const [found] = await listCollections(session.db, [name]);
  // A time series cannot be renamed.
  if (found?.type !== 'collection') return void (await session.send({ drop: name, maxTimeMS }));
  await session.send({ renameCollection: name, to: ASIDE, dropTarget: await isEmpty(ASIDE), maxTimeMS });
  if (await isEmpty(ASIDE)) return void (await session.send({ drop: ASIDE }));
  await session.send({ renameCollection: ASIDE, to: name });
  throw refusal;
}
