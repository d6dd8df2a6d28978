/** Reads a database as of one moment, while it is being written to. */
import { isDeepStrictEqual } from 'node:util';
import { OWN_PREFIX } from '../../../../shared/engines/mongodb/own-collection.js';
import type { FillOptions } from '../../../engine/dumps.js';
import { EngineError } from '../../../engine/errors.js';
import { errnoOf } from '../errors.js';
import { type Position, tick, timestampAt } from './clock.js';
import { type Collection, isCapped, readCollections, storeOf } from './collections.js';
import type { RawSession } from './raw-session.js';

const TRIES = 20;
const SNAPSHOT_TOO_OLD = 239;
/** The server's own, while `$out` or `convertToCapped` runs. */
const PASSING = /^tmp(\.agg_out\.[0-9a-f-]{36}$|\w{5}\.convertToCapped\.)/;

/** A database as of one moment, read from a server or from a dump. */
export interface Contents {
  name: string;
  position: Position;
  collections: Collection[];
  /** In batches. To be read once for each of the collections, in their order. */
  documentsOf(collection: Collection): AsyncIterable<Buffer[]>;
}

/** `followed` is for a copy that the oplog is to be applied to. */
export async function takeSnapshot(
  session: RawSession,
  name: string,
  { schemaOnly, followed }: FillOptions & { followed?: boolean } = {},
): Promise<Contents> {
  let before = await readCollections(session, name);
  for (let tries = 0; tries < TRIES; tries++) {
    const position = await tick(session);
    // A server lists collections only as they are now.
    const after = await readCollections(session, name);
    if (isDeepStrictEqual(before, after)) {
      const collections = after.filter((collection) => followed || !PASSING.test(collection.name));
      return {
        name,
        position,
        // Capped ones first, as MongoDB 7 reads them only as they are now.
        collections: collections.sort((a, b) => Number(isCapped(b)) - Number(isCapped(a))),
        async *documentsOf(collection): AsyncGenerator<Buffer[]> {
          if (keepsDocuments(collection, { schemaOnly })) yield* readDocuments(session, name, collection, position);
        },
      };
    }
    before = after;
  }
  throw new EngineError('busy', "The database's collections keep changing; try again when they have stopped.");
}

export function keepsDocuments({ name }: Collection, { schemaOnly }: FillOptions = {}): boolean {
  return !schemaOnly || name.startsWith(OWN_PREFIX);
}

export async function* readDocuments(
  session: RawSession,
  database: string,
  collection: Collection,
  position: Position,
): AsyncGenerator<Buffer[]> {
  const find = storeOf(collection);
  if (!find) return;
  const readConcern =
    isCapped(collection) && session.major < 8
      ? { level: 'local' }
      : { level: 'snapshot', atClusterTime: timestampAt(position) };
  try {
    yield* session.batches(database, { find, sort: { $natural: 1 }, readConcern });
  } catch (error) {
    if (errnoOf(error) !== SNAPSHOT_TOO_OLD) throw error;
    const message =
      'The database took too long to read; have the operator raise minSnapshotHistoryWindowInSeconds on its server.';
    throw new EngineError('rejected', message, String(SNAPSHOT_TOO_OLD));
  }
}
