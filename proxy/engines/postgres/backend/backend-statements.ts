import * as frontend from '../wire/frontend-messages.js';
import { type Audience, Reply, type ReplyQueue } from './replies.js';
import { TentativeMap } from './tentative-map.js';

export const MAX_STATEMENTS_PER_BACKEND = 256;

/** Where messages for a backend go. The state machines need no more of it. */
export interface Channel {
  readonly replies: ReplyQueue;
  send(reply: Reply, bytes: Buffer, start?: number, end?: number): void;
}

/** A statement that the proxy runs for itself. */
export class OwnStatement {
  readonly parse: Buffer;
  readonly bind: Buffer;

  constructor(
    readonly name: string,
    sql: string,
  ) {
    this.parse = frontend.parse(name, frontend.untypedDefinition(sql));
    this.bind = frontend.bind('', name);
  }
}

const EXECUTE = frontend.execute('');
/** Holds a name and no more. An empty statement can be prepared even in a failed transaction. */
const PLACEHOLDER = {};

/**
 * The statements that one backend has prepared. They go by the names that clients gave them, so messages and SQL pass
 * unchanged; what stands under a name is compared before each use, and replaced if it is somebody else's.
 */
export class BackendStatements {
  readonly held = new TentativeMap<object>();
  /** The names that will be taken once all that was sent has succeeded, oldest first. */
  #names = new Set<string>();

  constructor(private readonly channel: Channel) {}

  /** Records that `name` stands for `value`, or for nothing, once `reply` has come. */
  expect(name: string, value: object | undefined, reply: Reply): Reply {
    const proposal = this.held.propose(name, value, this.channel.replies.batch);
    const then = reply.onEnd;
    if (name) this.#track(name);
    reply.onEnd = (outcome) => {
      this.held.settle(proposal, outcome !== 'skipped' && (outcome === 'done' || !value));
      // A Parse drops the unnamed statement before it can fail.
      if (outcome === 'failed' && name === '') this.held.settled.delete(name);
      if (name) this.#track(name);
      then?.(outcome);
    };
    return reply;
  }

  vacate(name: string): void {
    if (!this.held.get(name) && !this.held.inDoubt(name, this.channel.replies.batch)) return;
    const reply = this.expect(name, undefined, new Reply('close', 'errors'));
    this.channel.send(reply, frontend.close(frontend.TARGET.statement, name));
  }

  /** Makes the name taken, so that PostgreSQL itself refuses a duplicate or accepts a DEALLOCATE. */
  occupy(name: string): void {
    if (this.held.get(name)) return;
    const reply = this.expect(name, PLACEHOLDER, new Reply('parse', 'errors'));
    this.channel.send(reply, frontend.parse(name, frontend.untypedDefinition('')));
  }

  /** Closes the oldest statements until one more fits. */
  makeRoom(): void {
    const surplus = this.#names.size + 1 - MAX_STATEMENTS_PER_BACKEND;
    if (surplus > 0) for (const name of [...this.#names].slice(0, surplus)) this.vacate(name);
  }

  get count(): number {
    return this.#names.size;
  }

  /** For when SQL has changed what is held. */
  recount(): void {
    this.#names = new Set(this.held.settled.keys());
    this.#names.delete('');
  }

  /** Sends no Sync. `onEnd` hears of the last message, which is skipped if an earlier one fails. */
  run(statement: OwnStatement, audience: Audience, parameters?: Buffer[]): Reply {
    const { name } = statement;
    if (this.held.get(name) !== statement || this.held.inDoubt(name, this.channel.replies.batch)) {
      this.vacate(name);
      this.channel.send(this.expect(name, statement, new Reply('parse', audience)), statement.parse);
    }
    const reply = new Reply('execute', audience);
    // Amid a client's messages, the unnamed portal is the client's.
    const portal = audience === 'proxy' ? '' : name;
    const bind = portal || parameters ? frontend.bind(portal, name, parameters) : statement.bind;
    this.channel.send(new Reply('bind', audience), bind);
    this.channel.send(reply, portal ? frontend.execute(portal) : EXECUTE);
    if (portal) this.channel.send(new Reply('close', audience), frontend.close(frontend.TARGET.portal, portal));
    return reply;
  }

  #track(name: string): void {
    if (this.held.get(name)) this.#names.add(name);
    else this.#names.delete(name);
  }
}
