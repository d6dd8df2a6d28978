/** Runs one write so that no document is changed twice, however often it fails or is cut off. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Document } from 'mongodb';
import { LISTS, outlineOf, wideStatementOf } from '../../language/outline.js';
import { print, readJson } from '../../language/script.js';
import type { Collection } from '../shape.js';
import { BATCH_DOCUMENTS, idsAfter, type Journal } from './batches.js';
import { writeByPipeline } from './pipelines.js';
import type { OwnerSession } from './session.js';
import { isRejection } from './step-failure.js';

/** WriteConflict, LockTimeout, SnapshotUnavailable, TemporarilyUnavailable, and a transaction too long or too large. */
const SMALLER_MAY_PASS = [112, 24, 246, 365, 290, 388];
const TRIES_OF_ONE = 20;
const PAUSE_MS = 25;

export async function write(
  session: OwnerSession,
  command: Document,
  target: Collection,
  journal: Journal,
): Promise<void> {
  if (outlineOf(command).stage) return writeByPipeline(session, command, journal);
  if (target.type === 'timeseries' || target.options.capped) return writeOutsideTransaction(session, command, journal);
  const statement = wideStatementOf(command);
  if (statement && (journal.reached || !(await wouldInsert(session, command, statement)))) {
    return writeInBatches(session, command, statement, journal);
  }
  await persistently(1, () =>
    session.inTransaction(async () => {
      await session.send(command);
      await journal.finish();
    }),
  );
}

async function wouldInsert(
  session: OwnerSession,
  command: Document,
  { upsert, q, collation }: Document,
): Promise<boolean> {
  if (!upsert) return false;
  const any = {
    find: command.update,
    filter: q,
    let: command.let,
    collation,
    projection: { _id: 1 },
    limit: 1,
    singleBatch: true,
  };
  return (await session.send(any)).cursor.firstBatch.length === 0;
}

/** One transaction would outgrow the server's cache and time limit, and any client's write to the collection would abort it. */
async function writeInBatches(
  session: OwnerSession,
  command: Document,
  statement: Document,
  journal: Journal,
): Promise<void> {
  const { name, collection } = outlineOf(command);
  let { reached } = journal;
  do {
    const ids = await idsAfter(
      session,
      collection,
      reached ? (readJson(reached) as Document) : undefined,
      BATCH_DOCUMENTS + 1,
    );
    reached = await persistently(Math.min(ids.length, BATCH_DOCUMENTS), async (size) => {
      const q = { $and: [statement.q, { _id: { $in: ids.slice(0, size) } }] };
      const last = size < ids.length ? print({ _id: ids[size - 1] }) : undefined;
      await session.inTransaction(async () => {
        await session.send({ ...command, [LISTS[name] as string]: [{ ...statement, q, upsert: undefined }] });
        await (last ? journal.save(last) : journal.finish());
      });
      return last;
    });
  } while (reached);
}

/** Tries a transaction again with half as many documents, and then with one for a while. */
async function persistently<Result>(most: number, attempt: (size: number) => Promise<Result>): Promise<Result> {
  for (let size = most, tries = 0; ; size = Math.ceil(size / 2)) {
    try {
      return await attempt(size);
    } catch (error) {
      if (!isRejection(error) || !SMALLER_MAY_PASS.includes(error.code) || tries === TRIES_OF_ONE) throw error;
      if (size <= 1) await sleep(PAUSE_MS * tries++);
    }
  }
}

/** No transaction takes a capped or time-series collection. Only a delete can be repeated there. */
async function writeOutsideTransaction(session: OwnerSession, command: Document, journal: Journal): Promise<void> {
  if (journal.reached) {
    const { collection } = outlineOf(command);
    throw new Error(
      `it stopped while writing to ${collection}, which cannot be repeated safely; roll it back to a backup`,
    );
  }
  if (!('delete' in command)) await journal.save('begun');
  await session.send(command);
  await journal.finish();
}
