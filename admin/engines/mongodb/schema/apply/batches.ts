import type { Document } from 'mongodb';
import { decode } from '../../language/script.js';
import { rawDocuments } from '../cursor.js';
import type { OwnerSession } from './session.js';

export const BATCH_DOCUMENTS = 1000;

/** Of one write. In a transaction, what it records commits with that. */
export interface Journal {
  /** What an earlier run last saved. */
  reached?: string;
  save(reached: string | undefined): Promise<void>;
  finish(): Promise<void>;
}

/** The `_id`s of the documents that follow `last`, or of the first ones. */
export async function idsAfter(
  { db }: OwnerSession,
  find: string,
  last: Document | undefined,
  limit = BATCH_DOCUMENTS,
): Promise<unknown[]> {
  // A plain $gt would pass over every _id of another type.
  const filter = last ? { $expr: { $gt: ['$_id', { $literal: last._id }] } } : {};
  const ids: unknown[] = [];
  for await (const found of rawDocuments(db, { find, filter, sort: { _id: 1 }, projection: { _id: 1 }, limit }))
    ids.push(decode(found)._id);
  return ids;
}
