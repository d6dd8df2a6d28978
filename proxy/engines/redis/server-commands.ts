/** Commands about the server. Most run on the control connection, and the client sees only what is its own. */
import {
  decode,
  encode,
  encodeMap,
  encodeText,
  joinArray,
  OK,
  RedisError,
  splitArray,
  TYPE,
  type Value,
} from '../../../shared/engines/redis/resp.js';
import { VERSION_LIBRARY } from '../../../shared/engines/redis/roles.js';
import type { Rewrite } from './backend.js';
import type { Call } from './call.js';
import { EVENTS } from './database.js';

/** Lines of INFO that tell of the host, or of where the server and its replicas are. */
const HIDDEN =
  /^(tcp_port|executable|config_file|listener\d+|process_id|os|total_system_memory\w*|slave\d+|master_(host|port)|tls_\w+):.*\r\n/gm;
/** Libraries ask for these. */
const SHOWN = new Set([
  EVENTS,
  'appendfsync',
  'appendonly',
  'databases',
  'maxmemory',
  'maxmemory-policy',
  'save',
  'timeout',
]);

const noCluster = (call: Call): Promise<void> =>
  call.answer(() => encode(new RedisError('ERR This instance has cluster support disabled')));

export const SERVER_COMMANDS: Record<string, (call: Call) => Promise<void>> = {
  cluster: noCluster,
  readonly: (call) => call.answer(() => OK),
  readwrite: (call) => call.answer(() => OK),
  role: (call) => call.answer(() => encode(['master', 0, []])),
  info: (call) => viaControl(call, (text) => encodeText(call.state.protocol, String(text).replace(HIDDEN, ''))),
  'script|kill': (call) => viaControl(call, () => OK),
  'function|kill': (call) => viaControl(call, () => OK),

  async 'function|stats'(call) {
    const reply = await call.session.withControl((database) => database.call(call.request.words()));
    await call.answer(() => (call.state.protocol === 3 ? reply : encode(decode(reply))));
  },

  'config|get'(call) {
    call.needs(3, 64);
    return viaControl(call, (reply) => {
      const words = reply as string[];
      const shown = words.flatMap((name, at): [string, string][] =>
        at % 2 === 0 && SHOWN.has(name) ? [[name, words[at + 1] as string]] : [],
      );
      return encodeMap(call.state.protocol, shown);
    });
  },

  async 'config|set'(call) {
    const { request, session } = call;
    if (request.count !== 4 || request.keyword(2) !== EVENTS) {
      throw new RedisError(`NOPERM CONFIG SET may set only ${EVENTS}. Limits are among the workspace's settings.`);
    }
    await session.withControl((database) => database.setEvents(request.word(3, 64)));
    await call.answer(() => OK);
  },

  'script|load'(call) {
    call.session.database.volatile.rememberScript(call.request.word(2));
    return call.forward();
  },

  'script|flush'(call) {
    call.session.database.volatile.scripts.clear();
    return call.forward();
  },

  'function|list'(call) {
    const isOurs = (library: Buffer): boolean => (decode(library) as Value[])[1] === VERSION_LIBRARY;
    const rewrite: Rewrite = (reply) =>
      reply[0] === TYPE.array ? joinArray(splitArray(reply).filter((library) => !isOurs(library))) : reply;
    return call.forward({ rewrite });
  },
};

async function viaControl(call: Call, show: (reply: Value) => Buffer): Promise<void> {
  const reply = await call.session.withControl((database) => database.ask(call.request.words()));
  await call.answer(() => show(reply));
}
