import type { Timestamp } from 'bson';
import { bson, type Element } from '../../../../shared/engines/mongodb/bson.js';
import type { RawSession } from './raw-session.js';

export const CONFIRMED = { writeConcern: { w: 'majority', wtimeout: 60_000 } };

/** The timestamp of an entry of the oplog. */
export type Position = bigint;

export function positionOf(timestamp: Element | undefined): Position {
  return (timestamp as Element).value.readBigUInt64LE();
}

export function timestampAt(position: Position): Timestamp {
  return new (bson().Timestamp)(position);
}

/**
 * Makes a write of our own, and resolves to its position. That is inside no transaction, and all that was written
 * before it will outlast a crash or a failover.
 */
export async function tick(session: RawSession): Promise<Position> {
  const updates = [{ q: { _id: 1 }, u: { $currentDate: { at: { $type: 'timestamp' } } }, upsert: true }];
  return positionOf(
    (await session.run('admin', { update: 'tenantry_clock', updates, ...CONFIRMED })).get('operationTime'),
  );
}
