/** The messages that carry commands and replies: OP_MSG, and for a first `hello` OP_QUERY and OP_REPLY. */
import { Refusal } from '../../errors.js';
import { addField, afterName, Element, edit, elementsOf, endOfDocument, type Fields, givenTwice } from './bson.js';
import { CommandError } from './errors.js';

export const HEADER_BYTES = 16;
/** The server's own limits. */
export const MAX_MESSAGE_BYTES = 48_000_000;
export const MAX_DOCUMENT_BYTES = 16 << 20;
export const MAX_BATCH = 100_000;

export const OP = { reply: 1, query: 2004, message: 2013 } as const;
const FLAG = { checksum: 1, moreToCome: 2, mustBeUnderstood: 0xffff };
const SECTION = { body: 0, sequence: 1 };
const SECTIONS_AT = HEADER_BYTES + 4;
const MAX_SEQUENCES = 2;
/** What a small buffer costs beyond its bytes. */
const CHUNK_OVERHEAD_BYTES = 128;

/**
 * Backends are always primaries, and these only hurt: a server refuses a cluster time that another has signed, as after
 * a move, and a read preference would let one that has stepped down go on answering.
 */
const DROPPED_FIELDS = ['$clusterTime', '$readPreference'];

/** How a request is to be answered. */
export interface Envelope {
  id: number;
  legacy: boolean;
  /** It wants no reply, as with `w: 0`. */
  silent: boolean;
}

/** Documents that belong to a field of the command, and travel outside its body. */
export interface Sequence {
  name: string;
  bytes: Buffer;
}

/** Gathers messages from chunks, which it copies. */
export class MessageReader {
  buffered = 0;
  #chunks: Buffer[] = [];

  get heldBytes(): number {
    return this.buffered + this.#chunks.length * CHUNK_OVERHEAD_BYTES;
  }

  push(chunk: Buffer): void {
    if (chunk.length > 0) this.#chunks.push(Buffer.from(chunk));
    this.buffered += chunk.length;
  }

  giveBack(): void {}

  /** What has come of the next message, if that is its header or more. */
  peek(): Buffer | undefined {
    return this.buffered < HEADER_BYTES ? undefined : this.#atLeast(HEADER_BYTES);
  }

  /** Throws as soon as a header gives an impossible length. */
  next(): Buffer | undefined {
    const header = this.peek();
    const length = header ? lengthOf(header, MAX_MESSAGE_BYTES) : HEADER_BYTES;
    if (this.buffered < length) return undefined;
    const bytes = this.#atLeast(length);
    this.buffered -= length;
    if (bytes.length === length) return this.#chunks.shift();
    this.#chunks[0] = bytes.subarray(length);
    return bytes.subarray(0, length);
  }

  #atLeast(count: number): Buffer {
    if ((this.#chunks[0] as Buffer).length < count) this.#chunks = [Buffer.concat(this.#chunks)];
    return this.#chunks[0] as Buffer;
  }
}

export function lengthOf(header: Buffer, limit: number): number {
  const length = header.readInt32LE(0);
  if (length > SECTIONS_AT && length <= limit) return length;
  throw malformed(`a message of ${length} bytes is invalid: it may have ${SECTIONS_AT + 1} to ${limit}`);
}

/** Needs only the header. */
export function envelopeOf(message: Buffer): Envelope {
  const op = message.readInt32LE(12);
  const silent = op === OP.message && ((message[HEADER_BYTES] ?? 0) & FLAG.moreToCome) !== 0;
  return { id: message.readInt32LE(4), legacy: op === OP.query, silent };
}

/** A request, with its top-level fields found and nothing below them read. */
export class Command {
  readonly name: string;
  /** The first field, which gives the name. */
  readonly subject: Element;
  /** What a backend is to be sent. It asks for exactly one reply. */
  readonly message: Buffer;
  readonly sequences: Sequence[] = [];
  readonly #fields = new Map<string, Element>();
  #bodyAt = 0;
  #bodyEnd = 0;

  /** Changes `bytes` in place. */
  constructor(bytes: Buffer) {
    const op = bytes.readInt32LE(12);
    if (op !== OP.message && op !== OP.query) {
      throw malformed(`opcode ${op} is not supported`, 'Use a current driver, without compression.');
    }
    this.message = this.#readSections(op === OP.query ? fromQuery(bytes) : bytes);
    const [subject] = this.#fields.values();
    if (!subject) throw new CommandError('FailedToParse', 'the command is empty');
    this.subject = subject;
    this.name = subject.name;
    const names = this.sequences.map(({ name }) => name);
    const twice = names.find((name, index) => this.#fields.has(name) || names.indexOf(name) < index);
    if (twice !== undefined) throw givenTwice(twice);
  }

  get fields(): Fields {
    return this.#fields;
  }

  get body(): Buffer {
    return this.message.subarray(this.#bodyAt, this.#bodyEnd);
  }

  get database(): string | undefined {
    return this.#fields.get('$db')?.string;
  }

  /** The start of its body, read as latin1. */
  text(maxBytes: number): string {
    return this.message.toString('latin1', this.#bodyAt, Math.min(this.#bodyEnd, this.#bodyAt + maxBytes));
  }

  /** Those of a field that lists documents, in whichever way it was sent. */
  documents(name: string): Buffer[] {
    const sequence = this.sequences.find((one) => one.name === name);
    const documents: Buffer[] = [];
    for (const document of sequence ? split(sequence.bytes) : documentsOf(this.#fields.get(name))) {
      if (documents.push(document) > MAX_BATCH) {
        throw new CommandError('Overflow', `a batch may have ${MAX_BATCH} documents`);
      }
    }
    return documents;
  }

  /** The same with other fields, as by `edit`. */
  with(changes: Record<string, unknown>): Command {
    const { message } = this;
    const parts = [message.subarray(0, this.#bodyAt), edit(this.body, changes), message.subarray(this.#bodyEnd)];
    return new Command(Buffer.concat(parts));
  }

  #readSections(bytes: Buffer): Buffer {
    const flags = bytes.readUInt32LE(HEADER_BYTES);
    if (flags & FLAG.mustBeUnderstood & ~(FLAG.checksum | FLAG.moreToCome)) {
      throw malformed('the message has unknown flags');
    }
    // TLS has done a checksum's job.
    let length = bytes.length - (flags & FLAG.checksum ? 4 : 0);
    for (let at = SECTIONS_AT; at < length; ) {
      const kind = bytes[at++];
      if (kind === SECTION.body && this.#bodyAt === 0) {
        length -= this.#readBody(bytes, at, length);
        at = this.#bodyEnd;
      } else if (kind === SECTION.sequence && this.sequences.length < MAX_SEQUENCES) {
        const end = endOfDocument(bytes, at, length);
        const first = afterName(bytes, at + 4, end);
        this.sequences.push({ name: bytes.toString('latin1', at + 4, first - 1), bytes: bytes.subarray(first, end) });
        at = end;
      } else throw malformed('the message has an unknown section, or too many');
    }
    if (this.#bodyAt === 0) throw malformed('the message has no body');
    bytes.writeInt32LE(length, 0);
    bytes.writeUInt32LE(0, HEADER_BYTES);
    return length === bytes.length ? bytes : bytes.subarray(0, length);
  }

  /** Returns by how much the message has shrunk. */
  #readBody(bytes: Buffer, start: number, length: number): number {
    const given = endOfDocument(bytes, start, length);
    let end = given;
    let dropped = 0;
    for (let at = start + 4; at < end - 1; ) {
      const element = new Element(bytes, at, end - 1);
      if (DROPPED_FIELDS.includes(element.name)) {
        if (++dropped > DROPPED_FIELDS.length) throw givenTwice(element.name);
        bytes.copyWithin(at, element.end, length);
        end -= element.end - at;
      } else {
        addField(this.#fields, element);
        at = element.end;
      }
    }
    bytes.writeInt32LE(end - start, start);
    this.#bodyAt = start;
    this.#bodyEnd = end;
    return given - end;
  }
}

/** The members of an array of documents. */
export function* documentsOf(array: Element | undefined): Generator<Buffer> {
  if (!array) return;
  const wrongType = (): Error => new CommandError('TypeMismatch', `'${array.name}' must be an array of documents`);
  if (!array.document) throw wrongType();
  for (const { document } of elementsOf(array.document)) {
    if (!document) throw wrongType();
    yield document;
  }
}

export function* split(sequence: Buffer): Generator<Buffer> {
  for (let at = 0; at < sequence.length; ) {
    const end = endOfDocument(sequence, at, sequence.length);
    yield sequence.subarray(at, end);
    at = end;
  }
}

export function encodeMessage(body: Uint8Array, requestId = 0): Buffer {
  const message = framed(OP.message, 5, body);
  message.writeInt32LE(requestId, 4);
  return message;
}

export function encodeReply({ id, legacy }: Envelope, body: Uint8Array): Buffer {
  const message = legacy ? framed(OP.reply, 20, body) : encodeMessage(body);
  message.writeInt32LE(id, 8);
  // The number of documents.
  if (legacy) message.writeInt32LE(1, HEADER_BYTES + 16);
  return message;
}

/** A reply is nothing but a body. */
export function bodyOf(reply: Buffer): Buffer {
  return reply.subarray(SECTIONS_AT + 1, endOfDocument(reply, SECTIONS_AT + 1, reply.length));
}

function framed(op: number, zeros: number, body: Uint8Array): Buffer {
  const message = Buffer.concat([Buffer.alloc(HEADER_BYTES + zeros), body]);
  message.writeInt32LE(message.length, 0);
  message.writeInt32LE(op, 12);
  return message;
}

/** Servers take only a driver's greeting in this form. */
function fromQuery(bytes: Buffer): Buffer {
  // After the namespace come the numbers to skip and to return.
  const at = afterName(bytes, SECTIONS_AT, bytes.length) + 8;
  const query = bytes.subarray(at, endOfDocument(bytes, at, bytes.length));
  const [first] = elementsOf(query);
  const body = (first?.name === '$query' && first.document) || query;
  const [subject] = elementsOf(body);
  if (subject && /^(hello|is[mM]aster)$/.test(subject.name)) return encodeMessage(body);
  throw new CommandError('UnsupportedOpQueryCommand', 'OP_QUERY is only for hello', 'Upgrade the driver.');
}

function malformed(message: string, hint?: string): Refusal {
  return new Refusal('malformed', message, hint);
}
