import { createHmac, randomFillSync } from 'node:crypto';
import type { Vault } from '../../shared/secrets/vault.js';

const KEY_BYTES = 8;
const RANDOM_BYTES = 6;
/** Made-up process ids lie from here to twice this: above those of any system, and still an `int4` when doubled. */
const FIRST_PID = 2 ** 29;

/**
 * A cancel key is a process id and a secret. Its last two bytes are a check value under the master key, so any
 * process can drop a guess without troubling other processes, or the catalog, on behalf of someone who never logged in.
 */
export class CancelKeys {
  readonly #signingKey: Buffer;

  constructor(vault: Vault) {
    this.#signingKey = vault.deriveKey('cancel-keys');
  }

  /** Without `pid`, it makes one up. */
  make(pid?: number): Buffer {
    // Not from Node's shared slab, all of which a long-lived slice would keep alive.
    const key = randomFillSync(Buffer.alloc(KEY_BYTES), 0, RANDOM_BYTES);
    key.writeInt32BE(pid ?? FIRST_PID + (key.readUInt32BE(0) % FIRST_PID));
    key.writeUInt16BE(this.#checkValue(key), RANDOM_BYTES);
    return key;
  }

  isGenuine(key: Buffer): boolean {
    return key.length === KEY_BYTES && key.readUInt16BE(RANDOM_BYTES) === this.#checkValue(key);
  }

  #checkValue(key: Buffer): number {
    return createHmac('sha256', this.#signingKey).update(key.subarray(0, RANDOM_BYTES)).digest().readUInt16BE(0);
  }
}
