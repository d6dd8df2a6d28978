import { fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { EngineError } from '../../../engine/errors.js';
import { type Position, positionOf, timestampAt } from '../dumps/clock.js';
import type { RawSession } from '../dumps/raw-session.js';

/** Every database but the server's own. */
const USERS_NAMESPACES = /^(?!(admin|config|local)\.)./;

/** Entries that are, or in a transaction hold, changes to that database, or without one to any of the users'. */
function about(database?: string): object {
  const namespace = database ? { $gte: `${database}.`, $lt: `${database}/` } : USERS_NAMESPACES;
  return { op: { $ne: 'n' }, $or: [{ ns: namespace }, { 'o.applyOps': { $elemMatch: { ns: namespace } } }] };
}

/** The entries after `from`, up to and with `to`, which a `tick` gave. Fails if the server has let any go. */
export async function* readOplog(
  session: RawSession,
  from: Position,
  to: Position,
  database?: string,
): AsyncGenerator<Buffer[]> {
  const filter = { ts: { $gt: timestampAt(from), $lte: timestampAt(to) }, ...about(database) };
  const readConcern = { level: 'local', afterClusterTime: timestampAt(to) };
  let begun = false;
  for await (const batch of session.batches('local', { find: 'oplog.rs', filter, readConcern })) {
    // A cursor that is overtaken fails by itself, but one that starts too late does not.
    begun ||= await reachesBackTo(session, from);
    if (!begun)
      throw new EngineError(
        'rejected',
        "The server's oplog no longer reaches back far enough; have the operator enlarge it.",
      );
    yield batch;
  }
}

export async function reachesBackTo(session: RawSession, position: Position): Promise<boolean> {
  const [oldest] = await session.all('local', { find: 'oplog.rs', projection: { ts: 1 }, limit: 1 });
  return oldest !== undefined && positionOf(fieldsOf(oldest).get('ts')) <= position;
}

export async function isWrittenSince(session: RawSession, position: Position): Promise<boolean> {
  const filter = { ts: { $gt: timestampAt(position) }, ...about() };
  return (await session.all('local', { find: 'oplog.rs', filter, projection: { ts: 1 }, limit: 1 })).length > 0;
}
