/**
 * The format of every file in a backup store: `TENANTRY`, a format byte and 32 bytes of salt, then frames of 256 KiB
 * encrypted with AES-256-GCM. The key comes by HKDF-SHA-256 from the master key, that header and the file's path.
 * A frame's nonce holds its number and whether it is the last, so none can be moved, dropped or added.
 */

import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';
import type { Vault } from '../../shared/secrets/vault.js';
import type { Bytes } from '../engine/dumps.js';
import { DamagedBackup } from './object-store.js';

const MAGIC = Buffer.from('TENANTRY');
const FORMAT = 1;
const SALT_BYTES = 32;
const HEADER_BYTES = MAGIC.length + 1 + SALT_BYTES;
const FRAME_BYTES = 256 << 10;
const TAG_BYTES = 16;

/** `name` goes into the key, so a file opens only under the name that it was written to. */
export async function* encrypt(vault: Vault, name: string, plain: Bytes): AsyncGenerator<Buffer> {
  const header = Buffer.concat([MAGIC, Buffer.of(FORMAT), randomBytes(SALT_BYTES)]);
  const key = fileKey(vault, header, name);
  yield header;
  let number = 0;
  for await (const { piece, last } of pieces(plain, FRAME_BYTES, FRAME_BYTES)) {
    const cipher = createCipheriv('aes-256-gcm', key, nonce(number++, last));
    yield Buffer.concat([cipher.update(piece), cipher.final(), cipher.getAuthTag()]);
  }
}

/** Yields only bytes that it has verified, and ends only if the file is whole. */
export async function* decrypt(vault: Vault, name: string, encrypted: Bytes): AsyncGenerator<Buffer> {
  let key: Buffer | undefined;
  let number = 0;
  for await (const { piece, last } of pieces(encrypted, HEADER_BYTES, FRAME_BYTES + TAG_BYTES)) {
    if (key) yield openFrame(key, nonce(number++, last), piece);
    else key = fileKey(vault, checkHeader(piece), name);
  }
  if (number === 0) throw damaged();
}

export function writtenByNewer(): DamagedBackup {
  return new DamagedBackup('The backup was written by a newer Tenantry; upgrade this node.');
}

function checkHeader(header: Buffer): Buffer {
  if (!header.subarray(0, MAGIC.length).equals(MAGIC)) throw damaged();
  if ((header[MAGIC.length] ?? 0) > FORMAT) throw writtenByNewer();
  return header;
}

function openFrame(key: Buffer, frameNonce: Buffer, frame: Buffer): Buffer {
  try {
    const decipher = createDecipheriv('aes-256-gcm', key, frameNonce, { authTagLength: TAG_BYTES });
    decipher.setAuthTag(frame.subarray(-TAG_BYTES));
    const plain = decipher.update(frame.subarray(0, -TAG_BYTES));
    decipher.final();
    return plain;
  } catch {
    throw damaged();
  }
}

function damaged(): DamagedBackup {
  return new DamagedBackup('The backup is damaged, or was written under another master key.');
}

function fileKey(vault: Vault, header: Buffer, name: string): Buffer {
  return Buffer.from(hkdfSync('sha256', vault.deriveKey('backups'), header, name, 32));
}

function nonce(number: number, last: boolean): Buffer {
  const bytes = Buffer.alloc(12);
  bytes.writeUIntBE(number, 5, 6);
  bytes[11] = Number(last);
  return bytes;
}

/** Cuts a stream into pieces of fixed size. The last may be shorter, and is empty only if the stream is. */
async function* pieces(
  input: Bytes,
  firstSize: number,
  laterSize: number,
): AsyncGenerator<{ piece: Buffer; last: boolean }> {
  let [piece, filled] = [Buffer.allocUnsafe(firstSize), 0];
  for await (const chunk of input) {
    for (let offset = 0; offset < chunk.length; ) {
      if (filled === piece.length) {
        yield { piece, last: false };
        [piece, filled] = [Buffer.allocUnsafe(laterSize), 0];
      }
      const copied = chunk.copy(piece, filled, offset);
      filled += copied;
      offset += copied;
    }
  }
  yield { piece: piece.subarray(0, filled), last: true };
}
