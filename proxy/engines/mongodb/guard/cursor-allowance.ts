import { TYPE } from '../../../../shared/engines/mongodb/bson.js';
import type { Command } from '../../../../shared/engines/mongodb/messages.js';
import { Refusal } from '../../../../shared/errors.js';

const MAX_CURSORS = 1_000;
/** For so long, a login that was found at its limit is not counted again. */
const FULL_FOR_MS = 1_000;
const OPENERS: ReadonlySet<string> = new Set(['find', 'aggregate', 'listCollections', 'listIndexes', 'bulkWrite']);
/** In a reply that begins `{cursor: {firstBatch: […], id: …`, where the batch's size is. */
const BATCH_AT = 49;
const ID_BYTES = 12;

export const TOO_MANY_CURSORS = new Refusal(
  'too-many-connections',
  `this database has ${MAX_CURSORS} open cursors`,
  'Read each cursor to its end, or close it. Change streams count too.',
);

export function opensCursor({ name }: Command): boolean {
  return OPENERS.has(name);
}

/**
 * Limits the cursors that one login keeps on its server. They end in many ways, and through any process, so this only
 * counts those that may have been opened, and has the server count when that reaches the limit.
 */
export class CursorAllowance {
  /** An earlier pool may have left any number. */
  #atMost = MAX_CURSORS - 1;
  #fullUntil = 0;

  get mayBeFull(): boolean {
    return this.#atMost >= MAX_CURSORS;
  }

  /** `reply` is undefined if it was passed on in parts. */
  note(command: Command, reply: Buffer | undefined): void {
    if (opensCursor(command) && !(reply && hasEnded(reply))) this.#atMost++;
  }

  async isFull(countOpen: () => Promise<number>): Promise<boolean> {
    if (performance.now() < this.#fullUntil) return true;
    this.#atMost = await countOpen();
    this.#fullUntil = this.mayBeFull ? performance.now() + FULL_FOR_MS : 0;
    return this.mayBeFull;
  }
}

/** Looks only where the reply to a `find` or an `aggregate` has its cursor's id. False for any other layout. */
function hasEnded(reply: Buffer): boolean {
  if (reply.length < BATCH_AT + 4) return false;
  const at = BATCH_AT + reply.readUInt32LE(BATCH_AT);
  if (at + ID_BYTES > reply.length || reply[at] !== TYPE.int64) return false;
  return reply.readInt32LE(at + 4) === 0 && reply.readInt32LE(at + 8) === 0;
}
