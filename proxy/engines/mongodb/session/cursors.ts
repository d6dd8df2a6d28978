import { setTimeout as delay } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { type Element, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { bodyOf, type Command } from '../../../../shared/engines/mongodb/messages.js';
import { Refusal } from '../../../../shared/errors.js';
import type { MongoPool } from '../backend/pool.js';
import { TOO_MANY_CURSORS } from '../guard/cursor-allowance.js';
import type { Reach } from '../guard/reach.js';
import { type Answer, type Caller, commandOf } from './caller.js';
import { batchOf, cursorOf } from './replies.js';
import { MOVED, startsBeforeMove } from './resuming.js';

/** How long a server waits for data, unless told. */
const DEFAULT_WAIT_MS = 1_000;
/** A waiting cursor gives its backend back, or without one asks again, this often. */
const TURN_MS = 200;
const EMPTY_BATCH_BYTES = 2_048;
const COUNT_OPEN = [{ $currentOp: { idleCursors: true } }, { $match: { cursor: { $exists: true } } }, { $count: 'n' }];

interface Cursor {
  /** It waits for data: a change stream, or a tailable cursor with `awaitData`. */
  waits: boolean;
  databaseId: string;
  /** The documents that it has given, under `limit_wire_rows`. */
  count: number;
}

/** Follows the cursors that need it: those that wait for data, and those whose documents are counted. */
export class Cursors {
  readonly #known = new LRUCache<string, Cursor>({ max: 50_000 });
  /** The backends that are waiting for data, by the id of their route and of their server. */
  readonly #waiting = new Map<string, number>();

  constructor(private readonly workers: number) {}

  open(caller: Caller, command: Command, reach: Reach): Answer | Promise<Answer> {
    return caller.pool.cursors.mayBeFull
      ? this.#openNearLimit(caller, command, reach)
      : this.#open(caller, command, reach);
  }

  /** Its cursor may have been opened through another process. Only one that waits may have `maxTimeMS`. */
  getMore(caller: Caller, command: Command): Answer | Promise<Answer> {
    const known = this.#known.get(keyOf(caller, command.subject));
    const waits = command.fields.has('maxTimeMS');
    const cursor = known ?? { waits, databaseId: caller.pool.route.database.id, count: 0 };
    if (cursor.waits) return this.#awaitData(caller, command, cursor);
    return isCounted(caller) ? this.#fetch(caller, command, cursor) : command;
  }

  /** For a `getMore` that was passed on as an ordinary one: its reply tells whether it was a change stream's. */
  notice(caller: Caller, command: Command, reply: Buffer): void {
    if (reply.length > EMPTY_BATCH_BYTES || !cursorOf(bodyOf(reply))?.has('postBatchResumeToken')) return;
    const cursor = { waits: true, databaseId: caller.pool.route.database.id, count: 0 };
    this.#known.set(keyOf(caller, command.subject), cursor);
  }

  #open(caller: Caller, command: Command, { source }: Reach): Answer | Promise<Answer> {
    if (source === '$changeStream') return this.#watch(caller, command);
    const waits = command.fields.get('awaitData')?.isSet === true;
    const isFollowed = waits || (isCounted(caller) && (command.name === 'find' || command.name === 'aggregate'));
    return isFollowed ? this.#fetch(caller, command, { waits, databaseId: '', count: 0 }) : command;
  }

  /** At the limit, what fits one batch still works. A `bulkWrite` could not be taken back, so it is not tried. */
  async #openNearLimit(caller: Caller, command: Command, reach: Reach): Promise<Answer> {
    if (!(await caller.pool.cursors.isFull(() => countOpen(caller)))) return this.#open(caller, command, reach);
    if (command.name === 'bulkWrite') throw TOO_MANY_CURSORS;
    const answer = await this.#open(caller, command, reach);
    const reply = Buffer.isBuffer(answer) ? answer : await caller.ask(answer);
    if (await closeCursor(caller, reply)) throw TOO_MANY_CURSORS;
    return reply;
  }

  /** It is checked afterwards, since it may have waited through a move. */
  async #watch(caller: Caller, command: Command): Promise<Buffer> {
    const reply = await this.#fetch(caller, command, { waits: true, databaseId: '', count: 0 });
    if (!(await startsBeforeMove(caller, command))) return reply;
    await closeCursor(caller, reply);
    throw MOVED;
  }

  async #fetch(caller: Caller, command: Command, cursor: Cursor): Promise<Buffer> {
    const reply = await caller.ask(command);
    const fields = cursorOf(reply);
    const id = fields?.get('id');
    const { database, settings } = caller.pool.route;
    if (id?.isSet) this.#known.set(keyOf(caller, id), Object.assign(cursor, { databaseId: database.id }));
    if (cursor.waits) return reply;
    for (const _ of batchOf(fields)) cursor.count++;
    const limit = settings.max_rows_per_query;
    if (cursor.count <= limit) return reply;
    await closeCursor(caller, reply);
    const hint = "Add a limit, or change max_rows_per_query or limit_wire_rows in the workspace's settings.";
    throw new Refusal('limit-exceeded', `the result has more than ${limit} documents`, hint);
  }

  /** Waits on the server in short turns while backends are plentiful, and otherwise here, without one. */
  async #awaitData(caller: Caller, command: Command, cursor: Cursor): Promise<Buffer> {
    const waitMs = command.fields.has('maxTimeMS') ? command.fields.get('maxTimeMS')?.number : DEFAULT_WAIT_MS;
    if (waitMs === undefined || !(waitMs >= 0)) return caller.ask(command);
    for (const deadline = performance.now() + waitMs; ; ) {
      const turnMs = Math.max(1, Math.min(Math.ceil(deadline - performance.now()), TURN_MS));
      const places = this.#takePlaces(caller.pool);
      const asked = caller.ask(command.with({ maxTimeMS: places ? turnMs : 1 }));
      const reply = await asked.finally(() => this.#count(places ?? [], -1));
      caller.restartClock();
      const fields = cursorOf(reply);
      // The new server does not know it, and the old one stops it as it drops the database.
      if (!fields && cursor.databaseId !== caller.pool.route.database.id) throw MOVED;
      const [first] = batchOf(fields);
      if (first || !fields?.get('id')?.isSet || performance.now() >= deadline) return reply;
      if (!places) await delay(turnMs);
    }
  }

  /** Waiting may take half of a pool, and a quarter of a server. */
  #takePlaces({ route, exhausted }: MongoPool): string[] | undefined {
    const { server } = route.database;
    const hasRoom = (id: string, share: number): boolean => (this.#waiting.get(id) ?? 0) + 1 <= share / this.workers;
    if (exhausted || !hasRoom(route.id, route.settings.pool_size / 2) || !hasRoom(server.id, server.maxBackends / 4)) {
      return undefined;
    }
    const places = [route.id, server.id];
    this.#count(places, 1);
    return places;
  }

  #count(places: string[], change: number): void {
    for (const id of places) {
      const count = (this.#waiting.get(id) ?? 0) + change;
      if (count > 0) this.#waiting.set(id, count);
      else this.#waiting.delete(id);
    }
  }
}

/** A login sees only its own. */
async function countOpen(caller: Caller): Promise<number> {
  const cursor = cursorOf(
    await caller.ask(commandOf({ aggregate: 1, pipeline: COUNT_OPEN, cursor: {}, $db: 'admin' })),
  );
  if (!cursor) throw new Refusal('unreachable', "the database's cursors cannot be counted", 'Try again.');
  const [result] = batchOf(cursor);
  return (result && fieldsOf(result.value).get('n')?.number) ?? 0;
}

/** Resolves to whether the reply had left one open. */
async function closeCursor(caller: Caller, reply: Buffer): Promise<boolean> {
  const fields = cursorOf(reply);
  const id = fields?.get('id');
  if (!id?.isSet) return false;
  const { name } = caller.pool.route;
  const killCursors = fields?.get('ns')?.string?.slice(name.length + 1);
  await caller.ask(commandOf({ killCursors, cursors: [id], $db: name }));
  return true;
}

function isCounted({ pool, login }: Caller): boolean {
  return pool.route.settings.limit_wire_rows && login.source === 'proxy' && pool.role !== 'command';
}

function keyOf({ pool }: Caller, id: Element): string {
  return `${pool.route.id} ${id.bytes.toString('hex', id.at, Math.min(id.end, id.at + 8))}`;
}
