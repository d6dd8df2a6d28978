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

/** The same on every node, and whatever the organization's salt. */
export function fingerprintOf(vault: { deriveKey(purpose: string): Buffer }, password: string): string {
  return hmac(vault.deriveKey('password-fingerprints'), password).toString('base64');
}

export function sameSecret(a: string, b: string): boolean {
  return timingSafeEqual(Buffer.from(hashToken(a)), Buffer.from(hashToken(b)));
}

export function hmac(key: Buffer | string, text: string): Buffer {
  return createHmac('sha256', key).update(text).digest();
}
