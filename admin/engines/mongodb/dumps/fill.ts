import type { FillOptions } from '../../../engine/dumps.js';
import { tick } from '../oplog/clock.js';
import { createCollection, createIndexes, storeOf, UNCONFIRMED } from './collections.js';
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
    const { name, type, indexes } = collection;
    await createCollection(session, database, name, collection.options);
    // Documents may be older than their validator. Buckets are always checked.
    const asTheyAre = { bypassDocumentValidation: type !== 'timeseries', bypassEmptyTsReplacement: true };
    for await (const batch of contents.documentsOf(collection)) {
      for (const documents of keepsDocuments(collection, options) ? inCommands(batch) : []) {
        await session.run(database, { insert: storeOf(collection), documents, ...asTheyAre, ...UNCONFIRMED });
      }
    }
    await createIndexes(session, database, name, indexes);
  }
  await tick(session);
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
