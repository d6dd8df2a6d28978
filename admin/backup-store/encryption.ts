/**
 * The format of every file in a backup store: `TENANTRY`, a format byte and 32 bytes of salt, then frames of 256 KiB
 * encrypted with AES-256-GCM. The key comes by HKDF-SHA-256 from the master key, that header and the file's path.
 * A frame's nonce holds its number and whether it is the last, so none can be moved, dropped or added.
 */

import { createCipheriv, hkdfSync, randomBytes } from 'node:crypto';
import { openSealed, type Vault } from '../../shared/secrets/vault.js';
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
  const key = fileKeys(vault, header, name)[0] as Buffer;
  yield header;
  let number = 0;
  for await (const { piece, last } of pieces(plain, FRAME_BYTES, FRAME_BYTES)) {
    const cipher = createCipheriv('aes-256-gcm', key, nonce(number++, last));
    yield Buffer.concat([cipher.update(piece), cipher.final(), cipher.getAuthTag()]);
  }
}

/** Yields only bytes that it has verified, and ends only if the file is whole. */
export async function* decrypt(vault: Vault, name: string, encrypted: Bytes): AsyncGenerator<Buffer> {
  let keys: Buffer[] | undefined;
  let number = 0;
  for await (const { piece, last } of pieces(encrypted, HEADER_BYTES, FRAME_BYTES + TAG_BYTES)) {
    if (!keys) {
      keys = fileKeys(vault, checkHeader(piece), name);
      continue;
    }
    const { key, plain } = openFrame(keys, nonce(number++, last), piece);
    keys = [key];
    yield plain;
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

function openFrame(keys: Buffer[], frameNonce: Buffer, frame: Buffer): { key: Buffer; plain: Buffer } {
  for (const key of keys) {
    const plain = openSealed(key, frameNonce, frame);
    if (plain) return { key, plain };
  }
  throw damaged();
}

function damaged(): DamagedBackup {
  return new DamagedBackup('The backup is damaged, or was written under another master key.');
}

/** One for each master key. A file does not say which it was written under. */
function fileKeys(vault: Vault, header: Buffer, name: string): Buffer[] {
  return vault.deriveKeys('backups').map((key) => Buffer.from(hkdfSync('sha256', key, header, name, 32)));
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
