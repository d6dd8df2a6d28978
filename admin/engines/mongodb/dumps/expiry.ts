/**
 * A copy that follows its source must not delete documents by its own clock: the source may yet renew one. So its
 * expiry is suspended until it takes over.
 */
import { edit, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { type Collection, UNCONFIRMED } from './collections.js';
import type { RawSession } from './raw-session.js';

const EXPIRY = 'expireAfterSeconds';
/** The most that an index may have: 68 years. */
const NEVER = 2 ** 31 - 1;

export function expires({ options, indexes }: Collection): boolean {
  return [options, ...indexes].some((definition) => fieldsOf(definition).has(EXPIRY));
}

/** For a collection's options, or a `collMod`. */
export function suspendInOptions(options: Buffer): Buffer {
  const index = fieldsOf(options).get('index')?.document;
  return edit(options, { [EXPIRY]: undefined, ...(index && { index: suspendInIndex(index) }) });
}

export function suspendInIndex(spec: Buffer): Buffer {
  return fieldsOf(spec).has(EXPIRY) ? edit(spec, { [EXPIRY]: NEVER }) : spec;
}

export function suspendExpiry(collection: Collection): Collection {
  return {
    ...collection,
    options: suspendInOptions(collection.options),
    indexes: collection.indexes.map(suspendInIndex),
  };
}

export async function resumeExpiry(session: RawSession, database: string, collections: Collection[]): Promise<void> {
  for (const { name: collMod, options, indexes } of collections) {
    const own = fieldsOf(options).get(EXPIRY);
    if (own) await session.run(database, { collMod, [EXPIRY]: own, ...UNCONFIRMED });
    for (const spec of indexes.map(fieldsOf).filter((fields) => fields.has(EXPIRY))) {
      await session.run(database, {
        collMod,
        index: { name: spec.get('name'), [EXPIRY]: spec.get(EXPIRY) },
        ...UNCONFIRMED,
      });
    }
  }
}
