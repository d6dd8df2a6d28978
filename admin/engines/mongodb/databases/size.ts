/**
 * Files do not say what a database holds. An index keeps its deleted entries at least as long as snapshots may need
 * them, and neither a checkpoint nor `compact` frees them sooner.
 */
import type { Db, Document } from 'mongodb';
import { ignoring } from '../errors.js';

const NAMESPACE_NOT_FOUND = 26;
/** Half of the least cap. Indexes that take less in all are not worth a command for each collection. */
const SMALL_BYTES = 2 ** 19;

export async function sizeOf(db: Db, maxTimeMS: number): Promise<number> {
  const { dataSize, indexSize } = await db.command({ dbStats: 1, maxTimeMS });
  if (indexSize < SMALL_BYTES) return Math.round(dataSize + indexSize);
  let bytes: number = dataSize;
  for (const { name, type } of await db.listCollections({}, { nameOnly: true, maxTimeMS }).toArray()) {
    // A time series answers for its `system.buckets`.
    if (type === 'view' || name.startsWith('system.')) continue;
    const stats = db.collection(name).aggregate([{ $collStats: { storageStats: {} } }], { maxTimeMS });
    const [found] = (await stats.toArray().catch(ignoring(NAMESPACE_NOT_FOUND))) ?? [];
    if (found) bytes += sizeOfIndexes(found.storageStats);
  }
  return Math.round(bytes);
}

/** Each without its free pages, and as no more than the documents that it is made from, which deletes lessen at once. */
function sizeOfIndexes({ size, indexSizes, indexDetails }: Document): number {
  return Object.entries<number>(indexSizes).reduce((sum, [name, file]) => {
    const free: number = indexDetails?.[name]?.['block-manager']?.['file bytes available for reuse'] ?? 0;
    return sum + Math.min(Math.max(file - free, 0), size);
  }, 0);
}
