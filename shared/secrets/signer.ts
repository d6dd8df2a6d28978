import { webcrypto } from 'node:crypto';
import { PublicProtocol } from 'paseto';
import { GetPublicKeyFactory, SecretKeyFromCryptoKey, SignFactory, VerifyFactory } from 'paseto/v4/public';
import type { Vault } from './vault.js';

/** What PKCS #8 puts before the 32 bytes of an Ed25519 seed. */
const ED25519_HEADER = Buffer.from('302e020100300506032b657004220420', 'hex');
/** A token may come from a node whose clock is ahead. */
const CLOCK_TOLERANCE_SECONDS = 300;

const paseto = new PublicProtocol(SignFactory, VerifyFactory, GetPublicKeyFactory);
const pairs = new WeakMap<Buffer, Promise<KeyPair>>();

interface KeyPair {
  secretKey: Parameters<typeof paseto.Sign>[0];
  publicKey: Parameters<typeof paseto.Verify>[0];
}

/** Makes and checks PASETO v4 public tokens for one purpose, with the same key on every node. */
export interface Signer {
  sign(claims: Record<string, string | number>, lifetimeSeconds?: number): Promise<string>;
  /** The claims, or undefined unless this signer made the token and it has not expired. */
  verify(token: string): Promise<Record<string, unknown> | undefined>;
}

export function createSigner(vault: Vault, purpose: string): Signer {
  const tolerances = { clockTolerance: CLOCK_TOLERANCE_SECONDS, allowNonExpiring: true };
  return {
    async sign(claims, expiresIn) {
      const { secretKey } = await pairOf(vault.deriveKeys(purpose)[0]);
      return paseto.Sign(secretKey, claims, expiresIn ? { expiresIn } : { nonExpiring: true });
    },
    async verify(token) {
      for (const seed of vault.deriveKeys(purpose)) {
        const verified = await paseto.Verify((await pairOf(seed)).publicKey, token, tolerances).catch(() => undefined);
        if (verified) return verified.claims;
      }
      return undefined;
    },
  };
}

function pairOf(seed: Buffer): Promise<KeyPair> {
  const pair = pairs.get(seed) ?? makePair(seed);
  pairs.set(seed, pair);
  return pair;
}

async function makePair(seed: Buffer): Promise<KeyPair> {
  const der = Buffer.concat([ED25519_HEADER, seed]);
  const secretKey = await SecretKeyFromCryptoKey(
    await webcrypto.subtle.importKey('pkcs8', der, 'Ed25519', true, ['sign']),
  );
  return { secretKey, publicKey: await paseto.GetPublicKey(secretKey) };
}
