import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';
import { SetupError } from '../errors.js';

const FORMAT = 'v1';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

/** Encrypts secrets that must be read again, with AES-256-GCM under a key derived from the master key. */
export class Vault {
  readonly #masterKey: Buffer;
  readonly #key: Buffer;

  constructor(masterKeyHex: string) {
    this.#masterKey = Buffer.from(masterKeyHex, 'hex');
    this.#key = this.deriveKey('sealed-secrets');
  }

  /** 32 bytes for one purpose, the same on every node. A purpose's name is part of the stored format. */
  deriveKey(purpose: string): Buffer {
    return Buffer.from(hkdfSync('sha256', this.#masterKey, 'tenantry', purpose, 32));
  }

  encrypt(secret: string): string {
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv('aes-256-gcm', this.#key, nonce);
    const encrypted = Buffer.concat([nonce, cipher.update(secret, 'utf8'), cipher.final(), cipher.getAuthTag()]);
    return `${FORMAT}.${encrypted.toString('base64url')}`;
  }

  decrypt(encrypted: string): string {
    const [format, body = ''] = encrypted.split('.');
    if (format !== FORMAT) throw new SetupError('This secret was encrypted by a newer Tenantry; upgrade this node.');
    const bytes = Buffer.from(body, 'base64url');
    const decipher = createDecipheriv('aes-256-gcm', this.#key, bytes.subarray(0, NONCE_BYTES));
    decipher.setAuthTag(bytes.subarray(-TAG_BYTES));
    return Buffer.concat([decipher.update(bytes.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]).toString();
  }
}
