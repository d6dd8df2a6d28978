import { createHmac, hash, randomBytes, timingSafeEqual } from 'node:crypto';

export function randomHex(bytes: number): string {
  return randomBytes(bytes).toString('hex');
}

export function newProxyPassword(): string {
  return `tdb_${randomHex(16)}`;
}

/** For random tokens only: they cannot be guessed, so a fast hash is enough. */
export function hashToken(token: string): string {
  return hash('sha256', token);
}

export function sameSecret(a: string, b: string): boolean {
  return timingSafeEqual(Buffer.from(hashToken(a)), Buffer.from(hashToken(b)));
}

export function hmac(key: Buffer | string, text: string): Buffer {
  return createHmac('sha256', key).update(text).digest();
}
