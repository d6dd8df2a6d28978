import { webcrypto } from 'node:crypto';
import { PublicProtocol } from 'paseto';
import { GetPublicKeyFactory, SecretKeyFromCryptoKey, SignFactory, VerifyFactory } from 'paseto/v4/public';
import type { Vault } from './vault.js';

/** What PKCS #8 puts before the 32 bytes of an Ed25519 seed. */
const ED25519_HEADER = Buffer.from('302e020100300506032b657004220420', 'hex');
/** A token may come from a node whose clock is ahead. */
const CLOCK_TOLERANCE_SECONDS = 300;

const paseto = new PublicProtocol(SignFactory, VerifyFactory, GetPublicKeyFactory);

/** Makes and checks PASETO v4 public tokens for one purpose, with the same key on every node. */
export interface Signer {
  sign(claims: Record<string, string | number>, lifetimeSeconds?: number): Promise<string>;
  /** The claims, or undefined unless this signer made the token and it has not expired. */
  verify(token: string): Promise<Record<string, unknown> | undefined>;
}

export async function createSigner(vault: Vault, purpose: string): Promise<Signer> {
  const der = Buffer.concat([ED25519_HEADER, vault.deriveKey(purpose)]);
  const secretKey = await SecretKeyFromCryptoKey(
    await webcrypto.subtle.importKey('pkcs8', der, 'Ed25519', true, ['sign']),
  );
  const publicKey = await paseto.GetPublicKey(secretKey);
  const tolerances = { clockTolerance: CLOCK_TOLERANCE_SECONDS, allowNonExpiring: true };
  return {
    sign: (claims, expiresIn) => paseto.Sign(secretKey, claims, expiresIn ? { expiresIn } : { nonExpiring: true }),
    verify: (token) =>
      paseto.Verify(publicKey, token, tolerances).then(
        ({ claims }) => claims,
        () => undefined,
      ),
  };
}
