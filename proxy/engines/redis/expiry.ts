/** `default_ttl` and `patterns`: the expiry that a key gets when it is written without one. */
import type { RouteSettings } from '../../../shared/catalog/route-settings.js';
import type { Command } from '../../../shared/engines/redis/commands.js';
import type { Request } from '../../../shared/engines/redis/requests.js';
import { TYPE, toLatin1 } from '../../../shared/engines/redis/resp.js';

/** Bounds the time that one key can take. */
const MATCHED_BYTES = 1_024;
/** Their reply 0 means that they wrote nothing. */
const CONDITIONAL = new Set(['copy', 'hsetnx', 'msetex', 'msetnx', 'renamenx', 'setnx', 'smove']);

/** A star, or the bytes that may stand in one place. */
type Part = '*' | ((byte: string) => boolean);

export class ExpiryRules {
  readonly #patterns: { parts: Part[]; ttl: number }[];
  readonly #fallback: number;

  /** Undefined if no key would get an expiry. */
  static of(settings: RouteSettings): ExpiryRules | undefined {
    const any = settings.default_ttl > 0 || Object.values(settings.patterns).some(({ ttl }) => ttl > 0);
    return any ? new ExpiryRules(settings) : undefined;
  }

  private constructor({ patterns, default_ttl }: RouteSettings) {
    this.#fallback = default_ttl;
    this.#patterns = Object.entries(patterns)
      .sort(([a], [b]) => b.length - a.length || (a < b ? -1 : 1))
      .map(([glob, { ttl }]) => ({ parts: parseGlob(toLatin1(glob)), ttl }));
  }

  /** The commands that give these keys their expiry, unless they have one. */
  commandsFor(keys: Iterable<string>): string[][] {
    return [...keys].flatMap((key) => {
      const start = key.slice(0, MATCHED_BYTES);
      const ttl = this.#patterns.find(({ parts }) => matches(parts, start))?.ttl ?? this.#fallback;
      return ttl > 0 ? [['EXPIRE', key, String(ttl), 'NX']] : [];
    });
  }
}

/** A write that failed, or whose condition did not hold, must leave a key's expiry as it was. */
export function wrote({ name }: Command, request: Request, reply: Buffer): boolean {
  if (reply[0] === TYPE.error) return false;
  const start = reply.toString('latin1', 0, 3);
  const isNull = start === '$-1' || start === '*-1' || start[0] === '_';
  if (name === 'getset') return true;
  if (name !== 'set' || request.find('get', 3) < 0) return !isNull && !(start === ':0\r' && CONDITIONAL.has(name));
  // The reply is the old value.
  if (request.find('nx', 3) >= 0) return isNull;
  return request.find('xx', 3) < 0 || !isNull;
}

function parseGlob(glob: string): Part[] {
  return (glob.match(/\\.|\[(?:\\.|[^\]])*\]?|./gs) ?? []).map((token): Part => {
    if (token === '*') return token;
    if (token === '?') return () => true;
    if (token[0] !== '[') return (byte) => byte === token.at(-1);
    const negated = token[1] === '^';
    const members = token.slice(negated ? 2 : 1).match(/\\.|[^\]]-[^\]]|[^\]]/gs) ?? [];
    const ranges = members.map(
      (member) => [member.at(member.length === 3 ? 0 : -1), member.at(-1)].sort() as [string, string],
    );
    return (byte) => ranges.some(([low, high]) => byte >= low && byte <= high) !== negated;
  });
}

/** It only ever goes back to the last star, so unlike a regular expression it cannot take exponential time. */
function matches(parts: Part[], key: string): boolean {
  let [index, star, resume] = [0, -1, 0];
  for (let at = 0; at < key.length; ) {
    const part = parts[index];
    if (part === '*') {
      if (index === parts.length - 1) return true;
      [star, resume] = [index++, at];
    } else if (part?.(key.charAt(at))) [index, at] = [index + 1, at + 1];
    else if (star < 0) return false;
    else [index, at] = [star + 1, ++resume];
  }
  return parts.slice(index).every((part) => part === '*');
}
