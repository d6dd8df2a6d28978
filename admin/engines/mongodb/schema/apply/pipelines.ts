/**
 * No transaction takes `$out` or `$merge`, and a pipeline that ran again might read what it wrote. So its result is first
 * set aside as `{document}`s, and writing those can be repeated.
 */

import type { Document } from 'mongodb';
import { CODE } from '../../../../../shared/engines/mongodb/errors.js';
import { OWN_PREFIX } from '../../../../../shared/engines/mongodb/own-collection.js';
import { idsAfter, type Journal } from './batches.js';
import type { OwnerSession } from './session.js';
import { isRejection } from './step-failure.js';

const STAGING = `${OWN_PREFIX}_staging`;
/** How far a pipeline has come. After a failure, clients may change its source before anyone tries again. */
const [STAGED, OUTDATED] = ['staged', 'outdated'];
/** By `whenMatched`, what becomes of two results that are for the same document. */
const COMBINED: Document = {
  merge: { $mergeObjects: ['$document', '$$new.document'] },
  replace: '$$new.document',
  keepExisting: '$document',
};

export async function writeByPipeline(session: OwnerSession, command: Document, journal: Journal): Promise<void> {
  if (!journal.reached) await session.send({ drop: STAGING });
  await (command.pipeline.at(-1).$out ? replaceAll : merge)(session, command, journal);
  await journal.finish();
  await session.send({ drop: STAGING });
}

/** `$out` changes nothing if it fails. */
async function replaceAll(session: OwnerSession, command: Document, journal: Journal): Promise<void> {
  if (!journal.reached)
    await stage(session, command, journal, [{ $replaceWith: { document: '$$ROOT' } }, { $out: STAGING }]);
  await writeStaged(session, command, [{ $replaceWith: '$document' }]).catch(async (error: unknown) => {
    if (isRejection(error)) await journal.save(undefined);
    throw error;
  });
}

/** A result is staged under the key by which it is merged, and marked once that is done. One without a key is given an `_id`. */
async function merge(session: OwnerSession, command: Document, journal: Journal): Promise<void> {
  const { on = '_id', whenMatched = 'merge' } = command.pipeline.at(-1).$merge;
  const fields: string[] = [on].flat();
  const isKeyless = fields.includes('_id') && { $eq: [{ $type: '$_id' }, 'missing'] };
  if (journal.reached !== STAGED) {
    const key = Object.fromEntries(fields.map((field, at) => [`field${at}`, `$${field}`]));
    const again = [{ $set: { document: { $cond: ['$done', '$document', COMBINED[whenMatched]] } } }];
    await session.send({ delete: STAGING, deletes: [{ q: { done: null, _id: { $type: 'object' } }, limit: 0 }] });
    await stage(session, command, journal, [
      ...(journal.reached ? [{ $match: { $expr: { $not: [isKeyless] } } }] : []),
      { $replaceWith: { _id: { $cond: [isKeyless, '$$REMOVE', key] }, document: '$$ROOT' } },
      { $merge: { into: STAGING, whenMatched: again } },
    ]);
  }
  const unwrap = { $replaceWith: isKeyless ? { $mergeObjects: [{ _id: '$_id' }, '$document'] } : '$document' };
  // The server goes on past a document that fails. Halving finds each of those, so that it is known which are done.
  const write = async (ids: unknown[]): Promise<unknown[]> => {
    const q = { _id: { $in: ids }, done: null };
    try {
      await writeStaged(session, command, [{ $match: q }, unwrap]);
    } catch (error) {
      if (!isRejection(error) || error.code === CODE.Interrupted) throw error;
      if (ids.length === 1) return [error];
      return [...(await write(ids.slice(0, ids.length / 2))), ...(await write(ids.slice(ids.length / 2)))];
    }
    await session.send({ update: STAGING, updates: [{ q, u: { $set: { done: true } }, multi: true }] });
    return [];
  };
  for (let ids = await idsAfter(session, STAGING, undefined); ids.length > 0; ) {
    const [failure] = await write(ids);
    if (failure) {
      await journal.save(OUTDATED);
      throw failure;
    }
    ids = await idsAfter(session, STAGING, { _id: ids.at(-1) });
  }
}

async function stage(session: OwnerSession, command: Document, journal: Journal, stages: Document[]): Promise<void> {
  await session.send({ ...command, pipeline: [...command.pipeline.slice(0, -1), ...stages], cursor: {} });
  await journal.save(STAGED);
}

function writeStaged(session: OwnerSession, command: Document, stages: Document[]): Promise<unknown> {
  const { pipeline, collation, bypassDocumentValidation } = command;
  return session.send({
    aggregate: STAGING,
    pipeline: [...stages, pipeline.at(-1)],
    collation,
    bypassDocumentValidation,
    cursor: {},
  });
}
