import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';
import { SetupError } from '../errors.js';

const FORMAT = 'v1';
const PURPOSE = 'sealed-secrets';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

/** Every master key that an installation has had, in hex. */
export interface Keyring {
  /** Newest first. */
  keys: string[];
  /** The one that encrypts and signs. It is the newest, except while nodes are still learning of that. */
  current: string;
}

/** Encrypts secrets that must be read again, with AES-256-GCM under a key derived from the master key. */
export class Vault {
  #keyring: Keyring;
  readonly #derived = new Map<string, Buffer[]>();

  constructor(masterKeyHex: string) {
    const current = masterKeyHex.toLowerCase();
    this.#keyring = { keys: [current], current };
  }

  get keyring(): Keyring {
    return this.#keyring;
  }

  get newestKey(): string {
    return this.#keyring.keys[0] as string;
  }

  use(keyring: Keyring): this {
    this.#keyring = keyring;
    this.#derived.clear();
    return this;
  }

  /** 32 bytes for a keyed hash, the same on every node and after a rotation. A purpose's name is part of the format. */
  deriveKey(purpose: string): Buffer {
    return derive(this.#keyring.keys.at(-1) as string, purpose);
  }

  /** Keys that rotate: encrypt or sign with the first, and accept all. The same array until the keyring changes. */
  deriveKeys(purpose: string): [Buffer, ...Buffer[]] {
    const { keys, current } = this.#keyring;
    const derived = this.#derived.get(purpose) ?? [...new Set([current, ...keys])].map((key) => derive(key, purpose));
    this.#derived.set(purpose, derived);
    return derived as [Buffer, ...Buffer[]];
  }

  encrypt(secret: string): string {
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv('aes-256-gcm', this.deriveKeys(PURPOSE)[0], nonce);
    const encrypted = Buffer.concat([nonce, cipher.update(secret, 'utf8'), cipher.final(), cipher.getAuthTag()]);
    return `${FORMAT}.${encrypted.toString('base64url')}`;
  }

  decrypt(encrypted: string): string {
    const secret = this.tryDecrypt(encrypted);
    if (secret === undefined) throw new Error('A stored secret is damaged, or was encrypted under another master key.');
    return secret;
  }

  /** Undefined if none of its keys fits. */
  tryDecrypt(encrypted: string): string | undefined {
    const [format, body = ''] = encrypted.split('.');
    if (format !== FORMAT) throw new SetupError('This secret was encrypted by a newer Tenantry; upgrade this node.');
    const bytes = Buffer.from(body, 'base64url');
    for (const key of this.deriveKeys(PURPOSE)) {
      const secret = openSealed(key, bytes.subarray(0, NONCE_BYTES), bytes.subarray(NONCE_BYTES));
      if (secret) return secret.toString();
    }
    return undefined;
  }
}

/** Decrypts AES-256-GCM whose tag follows the text. Undefined if the key is wrong or the bytes were altered. */
export function openSealed(key: Buffer, nonce: Buffer, sealed: Buffer): Buffer | undefined {
  try {
    const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES });
    decipher.setAuthTag(sealed.subarray(-TAG_BYTES));
    const plain = decipher.update(sealed.subarray(0, -TAG_BYTES));
    decipher.final();
    return plain;
  } catch {
    return undefined;
  }
}

function derive(masterKeyHex: string, purpose: string): Buffer {
  return Buffer.from(hkdfSync('sha256', Buffer.from(masterKeyHex, 'hex'), 'tenantry', purpose, 32));
}
