import type { ClientSession, Db, Document } from 'mongodb';

const RAW = { fieldsAsRaw: { firstBatch: true, nextBatch: true }, promoteLongs: false };

/** The documents of a command's cursor as they came, since the driver's values lose types and the order of fields. */
export async function* rawDocuments(db: Db, command: Document, given?: ClientSession): AsyncGenerator<Uint8Array> {
  const session = given ?? db.client.startSession();
  try {
    let { cursor } = await db.command(command, { ...RAW, session });
    yield* cursor.firstBatch;
    while (!cursor.id.isZero()) {
      const collection = cursor.ns.slice(db.databaseName.length + 1);
      ({ cursor } = await db.command({ getMore: cursor.id, collection }, { ...RAW, session }));
      yield* cursor.nextBatch;
    }
  } finally {
    if (!given) await session.endSession();
  }
}
