/** Documents as steps: all that a user's command left in an empty copy. */

import type { Db } from 'mongodb';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { jsonOf } from '../../../../../shared/engines/mongodb/json.js';
import { print } from '../../language/script.js';
import { rawDocuments } from '../cursor.js';
import { listCollections } from '../shape.js';
import type { OwnerSession } from './session.js';

/** Undefined if they are over `maxBytes`. */
export async function readStoredRows(db: Db, maxBytes: number): Promise<Step[] | undefined> {
  const texts: string[] = [];
  let room = maxBytes;
  for (const name of await collectionsWithRows(db)) {
    const documents: string[] = [];
    for await (const document of rawDocuments(db, { find: name })) {
      room -= document.length;
      if (room < 0) return undefined;
      documents.push(jsonOf(Buffer.from(document), true));
    }
    texts.push(print(deleteAll(name)));
    if (documents[0])
      texts.push(`{"insert":${JSON.stringify(name)},"documents":[${documents}],"bypassDocumentValidation":true}`);
  }
  return texts.map((sql) => ({ sql, kind: 'data', settings: {} }));
}

export async function emptyCollections(session: OwnerSession): Promise<void> {
  for (const name of await collectionsWithRows(session.db)) await session.send(deleteAll(name));
}

async function collectionsWithRows(db: Db): Promise<string[]> {
  return (await listCollections(db)).flatMap(({ name, type }) => (type === 'view' ? [] : name));
}

function deleteAll(collection: string): object {
  return { delete: collection, deletes: [{ q: {}, limit: 0 }] };
}
