import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import { RateLimiterMemory } from 'rate-limiter-flexible';
import { z } from 'zod';
import { KeyedSemaphore } from '../../shared/concurrency.js';
import { rateLimited } from '../../shared/errors.js';
import { networkOf } from '../http/client-address.js';
import type { OpenRequest } from '../http/route.js';
import { nodeState } from '../services.js';

export const givenPassword = z.string().max(1024, 'must be at most 1024 characters');
export const newPassword = givenPassword.min(8, 'must be at least 8 characters');

/** Names the cost below. Another cost needs another name. */
const FORMAT = 'scrypt1';
const COST = { N: 2 ** 14, r: 8, p: 5 };
/** Node has four threads for such work, and files, name look-ups and wire logins need them too. */
const HASHES_AT_ONCE = 2;
const MAX_WAITING = 200;
const GUESS_WINDOW_SECONDS = 15 * 60;

const turns = new KeyedSemaphore();

async function inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
  if (turns.waiting(FORMAT) >= MAX_WAITING) throw rateLimited('Too many passwords are waiting to be checked', 5_000);
  return turns.take(FORMAT, HASHES_AT_ONCE, work);
}

function derive(password: string, salt: Buffer): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    scrypt(password.normalize('NFKC'), salt, 32, COST, (error, key) => (error ? reject(error) : resolve(key)));
  });
}

export async function hashPassword(password: string): Promise<string> {
  const salt = randomBytes(16);
  return [FORMAT, salt.toString('hex'), (await inTurn(() => derive(password, salt))).toString('hex')].join('.');
}

/** Takes as long for a user who does not exist. */
async function matches(password: string, stored: string | undefined): Promise<boolean> {
  const [format, salt = '', hash = ''] = stored?.split('.') ?? [FORMAT];
  if (format !== FORMAT) throw new Error('This password was hashed by a newer Tenantry; upgrade this node.');
  const derived = await derive(password, Buffer.from(salt, 'hex'));
  return stored !== undefined && timingSafeEqual(derived, Buffer.from(hash, 'hex'));
}

/** The tight limit is per address, so that a stranger's guesses do not lock the user out. */
const guessesOf = nodeState(() => {
  const counter = (points: number): RateLimiterMemory =>
    new RateLimiterMemory({ points, duration: GUESS_WINDOW_SECONDS });
  return { pair: counter(10), user: counter(100), network: counter(100) };
});

/** Whether `password` is the one behind `stored`. Throws the 429 after too many wrong guesses. */
export async function checkPassword(
  { services, http }: Pick<OpenRequest, 'services' | 'http'>,
  email: string,
  password: string,
  stored: string | undefined,
): Promise<boolean> {
  const [guesses, network] = [guessesOf(services), networkOf(http.get('address'))];
  const pair = `${network} ${email}`;
  const counters = [
    [guesses.pair, pair],
    [guesses.user, email],
    [guesses.network, network],
  ] as const;
  // Counted within the turn: guesses sent all at once cannot outrun the count, and right passwords never add to it.
  return inTurn(async () => {
    for (const [counter, key] of counters) {
      const used = await counter.get(key);
      if (used?.remainingPoints === 0) throw rateLimited('Too many wrong passwords were tried', used.msBeforeNext);
    }
    const right = await matches(password, stored);
    if (right) await guesses.pair.delete(pair);
    else for (const [counter, key] of counters) await counter.penalty(key);
    return right;
  });
}

/** Someone who has forgotten their password has often used up their guesses, and must get in with the new one. */
export async function forgetGuesses(
  { services, http }: Pick<OpenRequest, 'services' | 'http'>,
  email: string,
): Promise<void> {
  const guesses = guessesOf(services);
  await guesses.pair.delete(`${networkOf(http.get('address'))} ${email}`);
  await guesses.user.delete(email);
}
