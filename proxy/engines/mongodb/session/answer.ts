import { CompiledQuery } from 'kysely';
import { isCaptured, recordCommand } from '../../../../shared/engines/mongodb/capture.js';
import type { Command } from '../../../../shared/engines/mongodb/messages.js';
import { Refusal } from '../../../../shared/errors.js';
import type { Runtime } from '../../../../shared/runtime.js';
import { opensCursor } from '../guard/cursor-allowance.js';
import { hideInCommand, hideInExplanation, isExplained } from '../guard/hide.js';
import { Reach } from '../guard/reach.js';
import { checkQuota, refuseRole } from '../guard/rights.js';
import type { Answer, Caller } from './caller.js';
import { createIfHarmless, mayAddCollection, refuseNewCollections } from './collections.js';
import { helloReply, isHello, succeeded } from './greeting.js';
import type { Services } from './services.js';
import { endsTransaction } from './transactions.js';

const LOGGED_IN = new Refusal('forbidden', 'this connection is logged in already', 'Open another.');
const NOT_CAPTURED = new Refusal(
  'forbidden',
  "mapReduce's output cannot be deployed to tenants",
  'Use a pipeline with $out or $merge.',
);

/** Answers what is about the connection itself, of which a backend would give its own. */
export function answerLocally({ login }: Caller, command: Command, connectionId: number): Buffer | undefined {
  if (isHello(command)) return helloReply(command, connectionId);
  if (command.name === 'saslStart') throw LOGGED_IN;
  if (command.name === 'whatsmyuri') return succeeded({ you: `client:${connectionId}` });
  if (command.name !== 'connectionStatus') return undefined;
  const { projectId, name } = login.route.current;
  const authenticatedUsers = [{ user: projectId, db: name }];
  return succeeded({
    authInfo: { authenticatedUsers, authenticatedUserRoles: [{ role: login.grant.role, db: name }] },
  });
}

/** Decides what becomes of a command. An ordinary one is given back as it is, with no promise. */
export function answer(caller: Caller, command: Command, services: Services): Answer | Promise<Answer> {
  const { route } = caller.pool;
  const reach = new Reach(command, route.name);
  const refusal = refuseRole(caller.login, command, reach);
  if (refusal && (command.name === 'create' || command.name === 'createIndexes')) {
    return createIfHarmless(caller, command, refusal);
  }
  if (refusal) throw refusal;
  caller.pool.sessions.check(command);
  if (reach.addsData) checkQuota(route, command);
  if (!mayAddCollection(caller, reach)) return run(caller, command, reach, services);
  return refuseNewCollections(caller, reach).then(() => run(caller, command, reach, services));
}

function run(caller: Caller, given: Command, reach: Reach, { cursors, runtime }: Services): Answer | Promise<Answer> {
  const command = hideInCommand(given, reach);
  if (isExplained(command)) return caller.ask(command).then(hideInExplanation);
  const changes = reach.need !== 'read' || endsTransaction(command);
  if (changes && caller.pool.route.captured) return capture(caller, command, runtime);
  if (command.name === 'getMore') return cursors.getMore(caller, command);
  return opensCursor(command) ? cursors.open(caller, command, reach) : command;
}

/** On a workspace whose changes are to reach its tenants. */
async function capture(caller: Caller, command: Command, { catalog, log }: Runtime): Promise<Answer> {
  if (/^mapReduce$/i.test(command.name)) throw NOT_CAPTURED;
  if (!isCaptured(command.name)) return command;
  const query = (text: string, values: unknown[]): Promise<unknown> =>
    catalog.executeQuery(CompiledQuery.raw(text, values));
  const finish = await recordCommand({ query }, caller.pool.route.ownerId, command);
  const reply = await caller.ask(command);
  await finish(reply).catch((err: unknown) => log.warn({ err }, "cannot record a command's outcome"));
  return reply;
}
