/** Commands about a client's connection. A backend may be shared or replaced, so the proxy keeps what they set. */
import {
  bytesOf,
  decode,
  encode,
  encodeNull,
  encodeText,
  NOTHING,
  OK,
  RedisError,
} from '../../../shared/engines/redis/resp.js';
import type { ClientReport } from '../../clients/questions.js';
import type { Rewrite } from './backend.js';
import type { Call } from './call.js';
import { checkedName, NO_AUTH, parseAuth, parseHello, SYNTAX_ERROR } from './handshake.js';
import { ClientState } from './state.js';

export const NO_SUCH_DATABASE = new RedisError('ERR DB index is out of range');
const NOT_AN_INTEGER = new RedisError('ERR value is not an integer or out of range');

export const CONNECTION_COMMANDS: Record<string, (call: Call) => Promise<void>> = {
  async auth(call) {
    await call.session.authenticate(parseAuth(call.request));
    await call.answer(() => OK);
  },

  async hello(call) {
    const { session, state } = call;
    const { credentials, name = state.name, protocol = state.protocol } = parseHello(call.request);
    if (credentials) await session.authenticate(credentials);
    if (!state.authenticated) throw NO_AUTH;
    await session.settle();
    state.name = name;
    state.protocol = protocol;
    // A backend of its own is told of the change.
    if (!session.link.own) session.link.dropBackend();
    const rewrite: Rewrite = (reply) =>
      bytesOf(reply.toString('latin1').replace(/\r\nid\r\n:\d+/, `\r\nid\r\n:${session.pid}`));
    await call.sendNow({ rewrite }, encode(['HELLO', String(protocol)]));
  },

  quit: ({ session, silent }) => session.finishWith(silent ? NOTHING : OK),

  async reset(call) {
    const { session, state } = call;
    call.needs(1);
    await session.settle();
    session.link.dropBackend();
    session.state = new ClientState();
    session.state.authenticated = false;
    session.state.library = state.library;
    session.state.libraryVersion = state.libraryVersion;
    call.silent = false;
    await call.sendNow({ rewrite: () => bytesOf('+RESET\r\n') }, encode(['PING']));
  },

  select(call) {
    call.needs(2);
    return call.answer(() => {
      if (integerAt(call, 1) !== 0) throw NO_SUCH_DATABASE;
      return OK;
    });
  },

  'acl|whoami': (call) => call.answer(() => encode(call.state.user)),
  'client|capa': (call) => call.answer(() => OK),

  // The id may be wanted for CLIENT TRACKING's REDIRECT, which needs a backend to point at.
  'client|id': (call) => call.answer(() => encode(call.session.pid), true),

  'client|getname'(call) {
    const { state } = call;
    call.needs(2);
    return call.answer(() => (state.name ? encode(state.name) : encodeNull(state.protocol)));
  },

  'client|setname'(call) {
    call.needs(3);
    return call.answer(() => {
      call.state.name = checkedName(call.request.word(2));
      return OK;
    });
  },

  'client|setinfo'(call) {
    const { request, state } = call;
    call.needs(4);
    return call.answer(() => {
      if (request.keyword(2) === 'lib-name') state.library = checkedName(request.word(3));
      else if (request.keyword(2) === 'lib-ver') state.libraryVersion = checkedName(request.word(3));
      else throw new RedisError(`ERR Unrecognized option '${request.word(2, 128)}'`);
      return OK;
    });
  },

  'client|reply'(call) {
    const { request, state } = call;
    call.needs(3);
    const mode = request.keyword(2);
    if (mode !== 'on' && mode !== 'off' && mode !== 'skip') throw SYNTAX_ERROR;
    if (mode !== 'skip' || state.replies === 'on') state.replies = mode;
    call.silent = mode !== 'on';
    return call.answer(() => OK);
  },

  'client|no-touch': (call) =>
    change(call, call.request.words(), () => {
      call.state.noTouch = call.request.keyword(2) === 'on';
    }),

  async 'client|tracking'(call) {
    const { request, state } = call;
    const words = request.words();
    let redirect: number | undefined;
    for (let at = 3; at < words.length - 1; at++) {
      if (request.keyword(at) === 'prefix') at++;
      else if (request.keyword(at) === 'redirect') {
        redirect = integerAt(call, ++at);
        const target = (await listClients(call)).find(({ pid }) => pid === redirect)?.backendPid;
        if (!target) throw new RedisError('ERR The client ID you want redirect to does not exist');
        words[at] = String(target);
      }
    }
    await change(call, words, () => {
      if (request.keyword(2) === 'on') state.tracking.add(JSON.stringify(words));
      else state.tracking.clear();
      state.redirect = redirect;
    });
  },

  'client|getredir'(call) {
    const { redirect } = call.state;
    return call.forward({ rewrite: (reply) => (redirect ? encode(redirect) : reply) });
  },

  'client|info': (call) => call.answer(() => encodeText(call.state.protocol, describe(call.session.report()))),

  async 'client|list'(call) {
    const { request, state } = call;
    const [filter, type] = [request.keyword(2), request.keyword(3)];
    if (filter && filter !== 'id' && filter !== 'type') throw SYNTAX_ERROR;
    const ids = new Set(request.words(3));
    const listed = (await listClients(call)).filter((client) => {
      if (filter === 'type') return type === (client.state.startsWith('flags=P') ? 'pubsub' : 'normal');
      return !filter || ids.has(String(client.pid));
    });
    await call.answer(() => encodeText(state.protocol, listed.map(describe).join('')));
  },

  'client|kill'(call) {
    if (call.request.count === 4 && call.request.keyword(2) === 'id') return interrupt(call, 'terminate', 3);
    throw new RedisError('ERR only CLIENT KILL ID <id> is supported');
  },

  'client|unblock'(call) {
    call.needs(3, 4);
    return interrupt(call, 'cancel', 2);
  },
};

function integerAt({ request }: Call, index: number): number {
  const word = request.word(index, 32);
  if (!/^(0|-?[1-9]\d{0,17})$/.test(word)) throw NOT_AN_INTEGER;
  return Number(word);
}

/** Sends a command that changes the client's own backend, and calls `keep` if the server agrees. */
async function change(call: Call, words: string[], keep: () => void): Promise<void> {
  const rewrite: Rewrite = (reply) => {
    if (decode(reply) === 'OK') keep();
    return reply;
  };
  await call.sendNow({ own: true, rewrite }, encode(words));
  await call.session.settle();
}

async function listClients({ session }: Call): Promise<ClientReport[]> {
  await session.settle();
  return session.services.ask({ type: 'list', routeId: session.database.route.id });
}

async function interrupt(call: Call, type: 'cancel' | 'terminate', idAt: number): Promise<void> {
  const { services, database, login, pid: own } = call.session;
  const pid = integerAt(call, idAt);
  const question = { type, routeId: database.route.id, pid, role: login.grant.role };
  const reached = pid === own ? [] : await services.ask(question);
  const affected = reached.filter(({ state }) => type === 'terminate' || /^flags=\w*b/.test(state));
  await call.answer(() => encode(affected.length));
}

function describe({ pid, application, connectedAt, state, query, user }: ClientReport): string {
  const age = Math.floor((Date.now() - connectedAt) / 1_000);
  const command = query.toLowerCase().replace(' ', '|') || 'NULL';
  return `id=${pid} addr=proxy:${pid % 65_536} name=${application} age=${age} idle=0 ${state} cmd=${command} user=${user}\n`;
}
