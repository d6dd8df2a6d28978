import { type Element, edit, elementsOf, type Fields, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { bodyOf, encodeReply } from '../../../../shared/engines/mongodb/messages.js';

const CODE_FIELD = Buffer.from('\x10code\0', 'latin1');
/** Every error names its code within so many bytes, or is too long to matter. */
const LONGEST_ERROR_BYTES = 64 << 10;

/** The code of a reply's error, or else that of its write concern or of its first write that failed. */
export function failureOf(reply: Buffer): number | undefined {
  // Nearly every reply is cleared by this search alone.
  if (reply.length > LONGEST_ERROR_BYTES || !reply.includes(CODE_FIELD)) return undefined;
  try {
    const fields = fieldsOf(bodyOf(reply));
    const [writeError] = membersOf(fields.get('writeErrors'));
    const inner = fields.has('code') ? undefined : (fields.get('writeConcernError') ?? writeError)?.document;
    return (inner ? fieldsOf(inner) : fields).get('code')?.number;
  } catch {
    // What to make of it is the client's business.
    return undefined;
  }
}

/** For a reply that has a failure, which may be that of only some of its writes. */
export function isOk(reply: Buffer): boolean {
  return fieldsOf(bodyOf(reply)).get('ok')?.isSet === true;
}

/** A driver that learnt a `topologyVersion` would expect its monitor's `hello` to be answered as a stream. */
export function withoutTopology(reply: Buffer): Buffer {
  const request = { id: reply.readInt32LE(8), legacy: false, silent: false };
  return encodeReply(request, edit(bodyOf(reply), { topologyVersion: undefined }));
}

function membersOf(array: Element | undefined): Iterable<Element> {
  return array?.document ? elementsOf(array.document) : [];
}

/** The fields of a reply's cursor, if it has one. */
export function cursorOf(body: Buffer): Fields | undefined {
  const cursor = fieldsOf(body).get('cursor')?.document;
  return cursor && fieldsOf(cursor);
}

export function batchOf(cursor: Fields | undefined): Iterable<Element> {
  return membersOf(cursor?.get('firstBatch') ?? cursor?.get('nextBatch'));
}
