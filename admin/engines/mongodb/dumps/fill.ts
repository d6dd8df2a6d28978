import type { FillOptions } from '../../../engine/dumps.js';
import { tick } from './clock.js';
import { BUCKETS, createCollection, createIndexes, storeOf, UNCONFIRMED } from './collections.js';
import type { RawSession } from './raw-session.js';
import { type Contents, keepsDocuments } from './snapshot.js';

const COMMAND_BYTES = 4 << 20;
const COMMAND_DOCUMENTS = 10_000;

/** Gives an empty database those contents, to stay. */
export async function fill(
  session: RawSession,
  database: string,
  contents: Contents,
  options?: FillOptions,
): Promise<void> {
  for (const collection of contents.collections) {
    const { name, indexes } = collection;
    await createCollection(session, database, name, collection.options);
    for await (const batch of contents.documentsOf(collection)) {
      if (keepsDocuments(collection, options))
        await insertAsTheyAre(session, database, storeOf(collection) ?? name, batch);
    }
    await createIndexes(session, database, name, indexes);
  }
  await tick(session);
}

export async function insertAsTheyAre(
  session: RawSession,
  database: string,
  store: string,
  batch: Buffer[],
): Promise<void> {
  // Documents may be older than their validator. Buckets are always checked.
  const asTheyAre = { bypassDocumentValidation: !store.startsWith(BUCKETS), bypassEmptyTsReplacement: true };
  for (const documents of inCommands(batch))
    await session.run(database, { insert: store, documents, ...asTheyAre, ...UNCONFIRMED });
}

/** In groups that each fit one command. */
export function* inCommands(documents: Buffer[]): Generator<Buffer[]> {
  let [group, bytes]: [Buffer[], number] = [[], 0];
  for (const document of documents) {
    if (group.length > 0 && (bytes + document.length > COMMAND_BYTES || group.length === COMMAND_DOCUMENTS)) {
      yield group;
      [group, bytes] = [[], 0];
    }
    group.push(document);
    bytes += document.length;
  }
  if (group.length > 0) yield group;
}
