/**
 * Fills a server with writes that were made earlier. A key must not expire there meanwhile, since a write that is yet
 * to come may prolong it, or read it.
 */
import { failedAs } from '../../../engine/errors.js';
import type { Client, Command } from './client.js';

/** Expiries before the year 2248 are put off by 1,115 years. A field's cannot be much later. */
const [SHIFTED_BELOW, SHIFT] = [2 ** 43, 2 ** 45];
const PROBE_KEY = 'tenantry';

const TAKE_SHIFT_BACK = `
  local below, shift, fields = tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4] == 'true'
  local function real(at) return at >= shift and at < shift + below and string.format('%.0f', at - shift) end
  local page = redis.call('SCAN', ARGV[1], 'COUNT', 2000)
  for _, key in ipairs(page[2]) do
    if fields and redis.call('TYPE', key).ok == 'hash' then
      for _, field in ipairs(redis.call('HKEYS', key)) do
        local at = real(redis.call('HPEXPIRETIME', key, 'FIELDS', 1, field)[1])
        if at then redis.call('HPEXPIREAT', key, at, 'FIELDS', 1, field) end
      end
    end
    local at = real(redis.call('PEXPIRETIME', key))
    if at then redis.call('PEXPIREAT', key, at) end
  end
  return page[1]`;

export interface Writer {
  /** The version of the RDB format that it reads. */
  rdbVersion: number;
  write(commands: Command[]): Promise<unknown>;
  /** Lets keys expire. */
  finish(): Promise<void>;
}

/** For a database that no client uses, and that is empty. */
export async function openWriter(client: Client): Promise<Writer> {
  const probe = [
    ['CONFIG', 'SET', 'maxmemory', 0],
    ['SET', PROBE_KEY, ''],
    ['DUMP', PROBE_KEY],
    ['DEL', PROBE_KEY],
  ];
  const payload = (await client.callAll(probe))[2] as Buffer;
  const rdbVersion = payload.readUInt16LE(payload.length - 10);
  try {
    await client.call('CONFIG', 'SET', 'import-mode', 'yes');
    await client.call('CLIENT', 'IMPORT-SOURCE', 'ON');
  } catch (error) {
    if (!failedAs(error, 'rejected')) throw error;
    return { rdbVersion, ...shiftingWriter(client) };
  }
  return { rdbVersion, write: client.callAll, finish: () => resumeExpiry(client) };
}

/** Also for a server on which a writer may have been cut off. */
export async function resumeExpiry(client: Client): Promise<void> {
  const [known] = await client.call<string[]>('CONFIG', 'GET', 'import-mode');
  if (known) await client.call('CONFIG', 'SET', 'import-mode', 'no');
}

/** Only Valkey, from 8.1, can be told to expire nothing. */
function shiftingWriter(client: Client): Omit<Writer, 'rdbVersion'> {
  const shifted = new Set<string>();
  function shift(command: Command): Command {
    const at = placeOfExpiry(command);
    const time = Number(String(command[at]));
    if (!(time > 0 && time < SHIFTED_BELOW)) return command;
    shifted.add(String(command[0]));
    return command.with(at, time + SHIFT);
  }
  return {
    write: (commands) => client.callAll(commands.map(shift)),
    async finish() {
      const fields = String(shifted.has('HPEXPIREAT') || shifted.has('HSETEX'));
      for (let cursor = '0'; shifted.size > 0; ) {
        cursor = await client.call('EVAL', TAKE_SHIFT_BACK, 0, cursor, SHIFTED_BELOW, SHIFT, fields);
        if (cursor === '0') shifted.clear();
      }
    },
  };
}

/** Replicas are told every expiry as a time in milliseconds. 0 if the command has none. */
function placeOfExpiry(command: Command): number {
  const afterOption = (from: number, to?: number): number =>
    command.findIndex((word, at) => at >= from && at < (to ?? Infinity) && String(word).toUpperCase() === 'PXAT') + 1;
  switch (command[0]) {
    case 'RESTORE':
    case 'PEXPIREAT':
    case 'HPEXPIREAT':
      return 2;
    case 'SET':
      return afterOption(3);
    case 'HSETEX':
      return afterOption(2, 5);
    case 'MSETEX':
      return afterOption(2 + 2 * Number(String(command[1])));
    default:
      return 0;
  }
}
