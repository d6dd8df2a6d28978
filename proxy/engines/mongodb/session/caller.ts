import { encode } from '../../../../shared/engines/mongodb/bson.js';
import { Command, encodeMessage } from '../../../../shared/engines/mongodb/messages.js';
import type { Login } from '../../../clients/session.js';
import type { MongoPool } from '../backend/pool.js';

/** A client, as the code that answers one of its commands sees it. */
export interface Caller {
  readonly login: Login;
  readonly pool: MongoPool;
  /** Runs a command on a backend, and gives the body of its reply. Rejects once the client has gone. */
  ask(command: Command): Promise<Buffer>;
  /** The time so far was spent waiting for data, and does not make the command a slow one. */
  restartClock(): void;
}

/** The body of a reply, or a command whose reply is to be passed on as it comes. */
export type Answer = Buffer | Command;

export function commandOf(fields: object): Command {
  return new Command(encodeMessage(encode(fields)));
}
