/** Writes, under the storage quota, `max_keys` and the rules of expiry. */
import { scriptKeys } from '../../../shared/engines/redis/commands.js';
import { encode, RedisError, TYPE, toLatin1 } from '../../../shared/engines/redis/resp.js';
import { overQuotaText, type Route } from '../../routing/route.js';
import type { Rewrite } from './backend.js';
import type { Call } from './call.js';
import { wrote } from './expiry.js';
import { guardScript } from './script-guard.js';

const TRIED_TO_WRITE = /not allowed from read-only scripts|with write flag using \*_ro/;

/** `blocking` gives the command, if it may block. */
export async function runWrite(call: Call, blocking?: () => Buffer): Promise<void> {
  const { session, command, request } = call;
  const { route, expiry } = session.database;
  const keys = session.database.guardsWrites ? command.makes?.(request) : undefined;
  const adds = command.grows && keys?.length !== 0;
  if (adds && route.overQuota) throw overQuota(route);
  const done = adds && keys ? await admit(call, keys, false) : () => {};
  if (!done) throw tooManyKeys(route);
  const expiries = expiry?.commandsFor(keys ?? []) ?? [];
  const expire: Rewrite = (reply) => {
    if (wrote(command, request, reply)) for (const words of expiries) session.link.followWith(words);
    return reply;
  };
  const rewrite = expiries.length > 0 ? expire : undefined;
  if (!blocking) return call.forward({ rewrite, done }).catch(after(done));
  done();
  return call.block(blocking, { rewrite });
}

/**
 * A script has a backend of its own, so that the others are told BUSY if it never ends. One that may not add data is
 * guarded, or runs read-only if its text cannot be changed. Either way it fails before its first write, not half-way.
 */
export async function runScript(call: Call): Promise<void> {
  const { session, command, request } = call;
  const { database } = session;
  const { route, volatile, overrun } = database;
  const sha = command.name.startsWith('evalsha') ? request.word(1, 41).toLowerCase() : undefined;
  if (sha !== undefined) volatile.learnScript(sha, (words) => database.ask(words));
  else if (command.name.startsWith('eval')) volatile.rememberScript(request.word(1));
  if (command.name.endsWith('_ro') || session.login.grant.role === 'read') return call.forward({ own: true });
  database.expectScripts();
  if (!overrun.unlikely) await session.withControl(() => overrun.measure(route.settings));
  if (overrun.of) return runReadOnly(call, overran(overrun.of));
  const done = route.overQuota ? undefined : await admit(call, scriptKeys(request), true);
  if (done) return call.forward({ own: true, done }).catch(after(done));
  const refusal = route.overQuota ? overQuota(route) : tooManyKeys(route);
  const body = command.name === 'eval' ? request.word(1) : sha && volatile.scripts.get(sha);
  if (!body || body.startsWith('#!')) return runReadOnly(call, refusal);
  // The client will count on EVAL having cached its own text.
  if (!sha) database.tell(['SCRIPT', 'LOAD', body]);
  return call.forward({ own: true }, encode(['EVAL', guardScript(body, refusal.message), ...request.words(2)]));
}

function runReadOnly(call: Call, refusal: RedisError): Promise<void> {
  const { command, request } = call;
  const rewrite: Rewrite = (reply) =>
    reply[0] === TYPE.error && TRIED_TO_WRITE.test(reply.toString()) ? encode(refusal) : reply;
  return call.forward({ own: true, rewrite }, encode([`${command.name}_ro`, ...request.words(1)]));
}

/** Resolves to what must be called once the write is answered, or to undefined if its keys do not fit. */
async function admit({ session, state }: Call, keys: string[], isScript: boolean): Promise<(() => void) | undefined> {
  const { keyLimit, route } = session.database;
  if (route.settings.max_keys === 0) return () => {};
  const queued = state.transaction?.keys;
  const wanted = keys.length || 1;
  const taken = keyLimit.takeRoom(wanted)
    ? wanted
    : await session.withControl(() => keyLimit.check([...(queued ?? []), ...keys], isScript));
  if (taken && !isScript) for (const key of keys) queued?.add(key);
  return taken === undefined ? undefined : () => keyLimit.settle(taken);
}

/** For a command that was never sent. */
function after(done: () => void): (error: unknown) => never {
  return (error) => {
    done();
    throw error;
  };
}

function overQuota(route: Route): RedisError {
  const { cause, hint } = overQuotaText(route);
  return new RedisError(toLatin1(`OOM command not allowed: ${cause}. ${hint}`));
}

function overran(limit: string): RedisError {
  const cause = `the database holds more than twice its ${limit}, so scripts may only read`;
  return new RedisError(`OOM command not allowed: ${cause}. Delete keys with plain commands, or raise ${limit}.`);
}

function tooManyKeys({ settings }: Route): RedisError {
  const cause = `the database would have more than its max_keys of ${settings.max_keys}`;
  return new RedisError(`OOM command not allowed: ${cause}. Delete keys, or raise max_keys.`);
}
