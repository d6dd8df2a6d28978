/**
 * Lets a script free room in a full database. As at a server's own `maxmemory`, its first change decides: if that would add
 * data it fails, having changed nothing, and after any other it runs to its end.
 */
import { writeCommands } from '../../../shared/engines/redis/commands.js';

/** They store no more than they take, and are how a worker begins a job. */
const MOVES = new Set(['blmove', 'brpoplpush', 'lmove', 'rpoplpush', 'smove']);
const ADDS = writeCommands().map(({ name, grows }) => `["${name}"] = ${grows && !MOVES.has(name)}`);

/** One line, so that errors keep their line numbers. A SET that only renews a lock adds nothing. */
const GUARD = `function(refusal)
  local adds, changed, guarded = { ${ADDS.join(', ')} }, false, {}
  local function renews(key, value, option) return option and redis.pcall('get', key) == value end
  local function guard(send, refuse)
    return function(...)
      local name = string.lower(tostring((...)))
      if changed or adds[name] == nil then return send(...) end
      if adds[name] and not (name == 'set' and renews(select(2, ...))) then return refuse({ err = refusal }) end
      local reply = send(...)
      if type(reply) == 'table' then changed = next(reply) and not reply.err else changed = reply and reply ~= 0 end
      return reply
    end
  end
  for name, value in pairs(redis) do guarded[name] = value end
  guarded.call = guard(redis.call, error)
  guarded.pcall = guard(redis.pcall, function(reply) return reply end)
  return guarded, guarded
end`.replace(/\s+/g, ' ');

export function guardScript(body: string, refusal: string): string {
  return `local redis, server = (${GUARD})([==[${refusal}]==]); ${body}`;
}
