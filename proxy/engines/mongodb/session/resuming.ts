/** A server would take another's resume token for a time of its own, and skip or repeat events without a word. */
import { bson, elementsOf, fieldsOf, TYPE } from '../../../../shared/engines/mongodb/bson.js';
import { CommandError } from '../../../../shared/engines/mongodb/errors.js';
import type { Command } from '../../../../shared/engines/mongodb/messages.js';
import { loginName } from '../../../../shared/engines/mongodb/roles.js';
import { Refusal } from '../../../../shared/errors.js';
import { type Caller, commandOf } from './caller.js';

export const MOVED = new CommandError(
  'ChangeStreamHistoryLost',
  'the database has moved to another server, where this change stream cannot go on',
  'Open a new one without a resume token, and read what may have changed meanwhile.',
);

/** Whether a change stream is to start before its database came to its present server. */
export async function startsBeforeMove(caller: Caller, command: Command): Promise<boolean> {
  const second = startOf(command);
  if (second === undefined) return false;
  const { login, route } = caller.pool;
  const { users } = bson().deserialize(await caller.ask(commandOf({ usersInfo: loginName(login), $db: route.name })));
  if (!users?.[0]) throw new Refusal('unreachable', 'the change stream cannot be resumed now', 'Try again.');
  return second < (users[0].customData?.streamsFrom ?? 0);
}

function startOf(command: Command): number | undefined {
  const [stage] = elementsOf(command.documents('pipeline')[0] as Buffer);
  if (!stage?.document) return undefined;
  const options = fieldsOf(stage.document);
  const time = options.get('startAtOperationTime');
  if (time?.type === TYPE.timestamp) return time.value.readUInt32LE(4);
  const token = options.get('resumeAfter')?.document ?? options.get('startAfter')?.document;
  // In hexadecimal, a token begins with the type of a timestamp, and its seconds.
  const data = token && fieldsOf(token).get('_data')?.string;
  return data ? Number.parseInt(data.slice(2, 10), 16) : undefined;
}
