import { createHash, pbkdf2 } from 'node:crypto';
import { promisify } from 'node:util';
import { hmac } from './tokens.js';

/** The least that every client accepts. Proxy passwords are random, so more would add nothing. */
export const SCRAM_ITERATIONS = 4096;

export interface ScramVerifier {
  iterations: number;
  salt: Buffer;
  storedKey: Buffer;
  serverKey: Buffer;
}

export interface ScramKeys extends ScramVerifier {
  clientKey: Buffer;
}

export async function deriveScramKeys(password: string, salt: Buffer, iterations: number): Promise<ScramKeys> {
  const salted = await promisify(pbkdf2)(password, salt, iterations, 32, 'sha256');
  const clientKey = hmac(salted, 'Client Key');
  const storedKey = createHash('sha256').update(clientKey).digest();
  return { iterations, salt, clientKey, storedKey, serverKey: hmac(salted, 'Server Key') };
}

/** A verifier in the text form that PostgreSQL stores. */
export async function makeVerifier(password: string, salt: Buffer, iterations = SCRAM_ITERATIONS): Promise<string> {
  const { storedKey, serverKey } = await deriveScramKeys(password, salt, iterations);
  const [saltText, stored, server] = [salt, storedKey, serverKey].map((bytes) => bytes.toString('base64'));
  return `SCRAM-SHA-256$${iterations}:${saltText}$${stored}:${server}`;
}

export function parseVerifier(verifier: string): ScramVerifier {
  const [, iterations, ...parts] = verifier.split(/[$:]/);
  const [salt, storedKey, serverKey] = parts.map((part) => Buffer.from(part, 'base64'));
  if (!salt || !storedKey || !serverKey) throw new Error('A stored SCRAM verifier is malformed.');
  return { iterations: Number(iterations), salt, storedKey, serverKey };
}
