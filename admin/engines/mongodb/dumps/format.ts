/** A dump is gzipped frames: a header in BSON, then for each of its collections batches of documents and an empty frame. */
import { type Element, encode, type Fields, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { documentsOf, split } from '../../../../shared/engines/mongodb/messages.js';
import { writtenByNewer } from '../../../backup-store/encryption.js';
import { type FrameReader, frame } from '../../../backup-store/frames.js';
import { positionOf, timestampAt } from './clock.js';
import type { Collection } from './collections.js';
import type { Contents } from './snapshot.js';

const FORMAT = 1;

export function headerFrame(header: object): Buffer {
  return frame(encode({ format: FORMAT, ...header }));
}

export async function readHeader(frames: FrameReader): Promise<Fields> {
  const header = fieldsOf(await frames.next());
  if ((header.get('format')?.number ?? 0) > FORMAT) throw writtenByNewer();
  return header;
}

export async function* batchFrames(batches: AsyncIterable<Buffer[]>): AsyncGenerator<Buffer> {
  for await (const batch of batches) if (batch.length > 0) yield frame(Buffer.concat(batch));
  yield frame(Buffer.alloc(0));
}

export async function* readBatches(frames: FrameReader): AsyncGenerator<Buffer[]> {
  for (let batch = await frames.next(); batch.length > 0; batch = await frames.next()) yield [...split(batch)];
}

export async function* framesOf(contents: Contents): AsyncGenerator<Buffer> {
  const { name, position, collections } = contents;
  yield headerFrame({ name, position: timestampAt(position), collections });
  for (const collection of collections) yield* batchFrames(contents.documentsOf(collection));
}

export async function readContents(frames: FrameReader): Promise<Contents> {
  const header = await readHeader(frames);
  return {
    name: header.get('name')?.string as string,
    position: positionOf(header.get('position')),
    collections: [...documentsOf(header.get('collections'))].map(readCollection),
    documentsOf: () => readBatches(frames),
  };
}

function readCollection(stored: Buffer): Collection {
  const { name, type, options, indexes } = Object.fromEntries(fieldsOf(stored)) as Record<keyof Collection, Element>;
  return {
    name: name.string as string,
    type: type.string as string,
    options: options.value,
    indexes: [...documentsOf(indexes)],
  };
}
