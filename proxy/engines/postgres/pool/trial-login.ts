import { WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { Backend } from '../backend/backend.js';
import type { Reply } from '../backend/replies.js';
import type { ReportedParameters } from '../backend/reported-parameters.js';
import { logIn, serverLogin } from '../backend/server-login.js';
import type { Settings } from '../state/settings.js';
import { handOver } from '../state/state-transfer.js';
import type { PostgresPool } from './pool.js';

const ANSWER_WITHIN_MS = 5_000;
/** The last trial on each server. They take turns, in the room that its budget leaves to the control plane. */
const turns = new Map<string, Promise<unknown>>();

type Verdict = ReportedParameters | Refusal | undefined;

/**
 * Has the server judge start-up settings that no client has used before, on a connection of a moment, since all the
 * pool's backends are busy. Undefined if it cannot be asked.
 */
export function tryStartup(
  pool: PostgresPool,
  client: { readonly gone: boolean },
  startup: Settings,
): Promise<Verdict> {
  const { id } = pool.route.database.server;
  const verdict = (turns.get(id) ?? Promise.resolve())
    .then(() => pool.loginParameters.exact(startup) ?? (client.gone ? undefined : trial(pool, client, startup)))
    .catch(() => undefined);
  turns.set(id, verdict);
  void verdict.then(() => turns.get(id) === verdict && turns.delete(id));
  return verdict;
}

async function trial(pool: PostgresPool, client: object, startup: Settings): Promise<Verdict> {
  if (pool.route.held) return undefined;
  const login = serverLogin(pool.route.database, pool.role);
  const backend = new Backend(login, await logIn(login), () => {});
  const timer = setTimeout(() => backend.abort({ silent: true }), ANSWER_WITHIN_MS);
  handOver(backend, client, startup);
  // Its failure is the answer that is sought, and no reason to drop the backend unheard.
  backend.settingUp = false;
  const replies: Reply[] = [];
  for (let reply = backend.replies.head; reply; reply = reply.next) replies.push(reply);
  const done = await backend.sync();
  clearTimeout(timer);
  backend.close();
  await backend.closed;
  const error = replies.find((reply) => reply.error)?.error;
  if (error) return new WireError(error.sqlstate, error.message);
  if (!done) return undefined;
  pool.loginParameters.remember(startup, backend.parameters);
  return backend.parameters;
}
