import { randomBytes, timingSafeEqual } from 'node:crypto';
import type { Binary } from 'bson';
import { LRUCache } from 'lru-cache';
import { deriveScramKeys, type ScramKeys } from '../../secrets/scram.js';
import { hmac } from '../../secrets/tokens.js';
import { bson } from './bson.js';

export interface SaslReply {
  conversationId: number;
  payload: Binary;
}

/** A login's keys cost 15,000 rounds of hashing. */
const knownKeys = new LRUCache<string, Promise<ScramKeys>>({ max: 20_000 });

/** Logs in by SCRAM-SHA-256. `send` runs a command on the login's own database, and rejects if that fails. */
export async function logIn(
  send: (command: object) => Promise<SaslReply>,
  user: string,
  password: string,
): Promise<void> {
  const step = (command: object, text: string): Promise<SaslReply> =>
    send({ ...command, payload: new (bson().Binary)(Buffer.from(text)) });
  const nonce = randomBytes(18).toString('base64');
  const first = `n=${user.replaceAll('=', '=3D').replaceAll(',', '=2C')},r=${nonce}`;
  const start = { saslStart: 1, mechanism: 'SCRAM-SHA-256', options: { skipEmptyExchange: true } };
  const { conversationId, payload } = await step(start, `n,,${first}`);
  const challenge = payload.toString('utf8');
  const [, bothNonces = '', salt = '', iterations] = /^r=([^,]+),s=([^,]+),i=(\d+)/.exec(challenge) ?? [];
  if (!bothNonces.startsWith(nonce)) throw new Error("the server's challenge is invalid");

  const keys = await keysOf(password.normalize('NFKC'), salt, Number(iterations));
  const last = `c=biws,r=${bothNonces}`;
  const signed = `${first},${challenge},${last}`;
  const proof = Buffer.from(hmac(keys.storedKey, signed).map((byte, at) => byte ^ (keys.clientKey[at] as number)));
  const answer = await step({ saslContinue: 1, conversationId }, `${last},p=${proof.toString('base64')}`);
  if (!timingSafeEqual(Buffer.from(answer.payload.toString('utf8').slice(2), 'base64'), hmac(keys.serverKey, signed))) {
    throw new Error('the server does not know the password');
  }
}

function keysOf(password: string, salt: string, iterations: number): Promise<ScramKeys> {
  const key = `${salt} ${iterations} ${password}`;
  const keys = knownKeys.get(key) ?? deriveScramKeys(password, Buffer.from(salt, 'base64'), iterations);
  knownKeys.set(key, keys);
  return keys;
}
