/** Runs the commands that need more than passing on. A handler refuses by throwing, before it has sent anything. */
import { denyAccess } from '../../../shared/access.js';
import type { Command } from '../../../shared/engines/redis/commands.js';
import { DDL_ON_TENANT, errorOf } from '../../../shared/engines/redis/errors.js';
import type { Request } from '../../../shared/engines/redis/requests.js';
import { encode, encodeNull, joinArray, RedisError, splitArray, TYPE } from '../../../shared/engines/redis/resp.js';
import { Refusal } from '../../../shared/errors.js';
import type { Rewrite } from './backend.js';
import { Call } from './call.js';
import { CONNECTION_COMMANDS, NO_SUCH_DATABASE } from './connection-commands.js';
import { NO_AUTH } from './handshake.js';
import { SERVER_COMMANDS } from './server-commands.js';
import type { Session } from './session.js';
import { Transaction } from './state.js';
import { runScript, runWrite } from './writes.js';

const UNKNOWN: Command = {
  name: '',
  label: '(unknown)',
  need: 'read',
  kind: 'answered',
  grows: false,
  makes: undefined,
};
const WITHOUT_LOGIN = new Set(['auth', 'hello', 'quit', 'reset']);
const WHILE_SUBSCRIBED = new Set(['ping', 'quit', 'reset']);
/** Their effect on the connection could not be followed from inside EXEC. */
const NOT_IN_TRANSACTION = new Set(['auth', 'hello', 'client|reply', 'client|tracking', 'client|no-touch']);

const HANDLERS: Record<string, (call: Call) => Promise<void>> = {
  ...CONNECTION_COMMANDS,
  ...SERVER_COMMANDS,

  async multi(call) {
    call.needs(1);
    await call.sendNow({ own: true });
    call.state.transaction ??= new Transaction();
  },

  async exec(call) {
    const { state, session } = call;
    const { transaction } = state;
    if (!transaction) return call.sendNow();
    await session.ready(true);
    const rewrite: Rewrite = (reply) => {
      if (reply[0] !== TYPE.array || reply[1] === '-'.charCodeAt(0)) return reply;
      return joinArray(splitArray(reply).map((part, index) => transaction.queued[index]?.rewrite?.(part) ?? part));
    };
    if (state.watch !== 'lost') await call.sendNow({ rewrite: transaction.rewrites ? rewrite : undefined });
    else await call.sendNow({ rewrite: () => encodeNull(state.protocol, '*') }, encode(['DISCARD']));
    state.transaction = state.watch = undefined;
  },

  async discard(call) {
    call.needs(1);
    await call.sendNow();
    if (call.state.transaction) call.state.transaction = call.state.watch = undefined;
  },

  copy(call) {
    const at = call.request.find('db', 3);
    if (at < 0 || !/[1-9]/.test(call.request.word(at + 1, 1))) return runWrite(call);
    return call.answer(() => encode(NO_SUCH_DATABASE));
  },

  async watch(call) {
    await call.sendNow({ own: true });
    if (!call.state.transaction) call.state.watch ??= 'on';
  },

  async unwatch(call) {
    call.needs(1);
    await call.forward();
    if (!call.state.transaction) call.state.watch = undefined;
  },
};

export async function run(session: Session, request: Request, command = UNKNOWN): Promise<void> {
  const call = new Call(session, request, command);
  try {
    judge(call);
    // It might read or change an expiry that an earlier write has yet to be given.
    const overtakes = call.state.transaction || (command.grows && command.name !== 'copy');
    if (session.database.expiry && !overtakes) await session.until(() => session.link.rewriting === 0);
    await (HANDLERS[command.name] ?? handlerOfKind(call))(call);
  } catch (error) {
    if (!(error instanceof RedisError || error instanceof Refusal)) throw error;
    await call.refuse(error instanceof Refusal ? errorOf(error) : error);
  }
}

function judge({ session, state, request, command }: Call): void {
  const { name, kind, need } = command;
  if (command === UNKNOWN) {
    let rest = '';
    for (let at = 1; at < request.count && rest.length < 128; at++) rest += `'${request.word(at, 128 - rest.length)}' `;
    throw new RedisError(`ERR unknown command '${request.word(0, 128)}', with args beginning with: ${rest}`);
  }
  if (!state.authenticated && !WITHOUT_LOGIN.has(name)) throw NO_AUTH;
  if (need === 'server') {
    const shown = /^(acl|client|config|function|memory|script)$/.test(name) ? `${name}|${request.keyword(1)}` : name;
    throw new RedisError(`NOPERM no client may run the '${shown}' command: it reaches beyond its database`);
  }
  const { grant } = session.login;
  const denial = denyAccess(grant, session.database.route, session.channel, need);
  if (denial === 'ddl-on-tenant') throw new RedisError(DDL_ON_TENANT);
  if (denial) {
    const needed = need === 'ddl' ? 'admin' : 'write';
    throw new RedisError(
      `NOPERM role ${grant.role} has no permissions to run the '${name}' command: it needs role ${needed}`,
    );
  }
  if (state.onlySubscribes && kind !== 'subscription' && !WHILE_SUBSCRIBED.has(name)) {
    const allowed = '(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET';
    throw new RedisError(`ERR Can't execute '${name}': only ${allowed} are allowed in this context`);
  }
  if (state.transaction && (kind === 'subscription' || NOT_IN_TRANSACTION.has(name))) {
    throw new RedisError(`ERR Command '${name}' not allowed inside a transaction`);
  }
}

function handlerOfKind({ command: { kind, name }, state, request }: Call): (call: Call) => Promise<void> {
  if (kind === 'subscription') return subscribe;
  if (kind === 'script') return runScript;
  if (kind === 'session') return (call) => call.forward({ own: true });
  const blocks =
    kind === 'blocking' && !state.transaction && (!name.startsWith('xread') || request.find('block', 1) > 0);
  return blocks ? (call) => runWrite(call, withTimeLeft(call)) : runWrite;
}

/** It runs alone, since its confirmations must be counted, and in RESP2 it changes what an array means. */
async function subscribe(call: Call): Promise<void> {
  const { session, state, command, request } = call;
  await session.settle();
  await session.ready(true);
  state.subscriptions.expect(command, request);
  // A server sends confirmations even under CLIENT REPLY OFF.
  call.silent = false;
  await call.sendNow({ own: true });
  await session.settle();
  state.subscriptions.awaited = 0;
}

/** Gives a blocking command as it is to be sent now: when it is sent again, part of its timeout has passed. */
function withTimeLeft({ command: { name }, request }: Call): () => Buffer {
  let sentAt: number | undefined;
  return () => {
    if (sentAt === undefined) {
      sentAt = performance.now();
      return request.bytes;
    }
    const words = request.words();
    const at = name.startsWith('xread') ? request.find('block', 1) + 1 : name.endsWith('mpop') ? 1 : words.length - 1;
    const unitMs = name.startsWith('b') ? 1_000 : 1;
    const leftMs = Math.max(Math.round(Number(words[at]) * unitMs - (performance.now() - sentAt)), 1);
    if (Number(words[at]) > 0) words[at] = String(leftMs / unitMs);
    return encode(words);
  };
}
