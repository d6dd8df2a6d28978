/** What is running on a server. A connection cannot be ended from outside, but its operations and sessions can. */
import type { Document, MongoClient } from 'mongodb';

/** A running command, or a session that is between two commands of a transaction. */
export interface Operation {
  opid?: number;
  lsid?: Document;
}

export function findOperations(client: MongoClient, filter: Document): Promise<Operation[]> {
  const pipeline = [
    { $currentOp: { allUsers: true, idleSessions: true, truncateOps: true } },
    { $match: filter },
    { $project: { opid: 1, lsid: 1 } },
  ];
  return client.db('admin').aggregate<Operation>(pipeline).toArray();
}

/** Ends them, rolling back what they have not committed. Resolves to whether there were any. */
export async function endOperations(client: MongoClient, filter: Document): Promise<boolean> {
  const operations = await findOperations(client, filter);
  for (const { opid, lsid } of operations) {
    await client.db('admin').command(lsid ? { killSessions: [lsid] } : { killOp: 1, op: opid });
  }
  return operations.length > 0;
}
