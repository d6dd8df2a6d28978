import { codeOf } from '../../shared/errors.js';
import type { Bytes } from '../engine/dumps.js';

/** Somewhere to keep files. Keys have `/` between their parts; a folder is given without a `/` at its end. */
export interface ObjectStore {
  /** The file appears whole or not at all. */
  put(key: string, content: Bytes): Promise<void>;
  get(key: string): Bytes;
  /** Every key under a folder. */
  list(folder: string): Promise<string[]>;
  remove(key: string): Promise<void>;
  /** Also removes what a cut-off `put` has left. */
  removeFolder(folder: string): Promise<void>;
  /** A harmless use, under a folder, of each permission that the store needs. They are run in order. */
  trials(folder: string): Record<string, () => Promise<unknown>>;
}

/** Its message names no path or host, and so may be shown to a project. */
export class StoreFailure extends Error {}

/** A file that is missing or altered, which trying again cannot mend. */
export class DamagedBackup extends StoreFailure {}

const FULL = /^(ENOSPC|EDQUOT|QuotaExceeded|XMinioStorageFull|InsufficientStorage)$/;

export function storeFull(cause?: unknown): StoreFailure {
  return new StoreFailure('The backup store is full; the operator must make room.', { cause });
}

/** Such as `EACCES` or `AccessDenied`. */
export function causeCode(cause: unknown): string {
  return codeOf(cause) ?? (cause as Error).name;
}

export function storeFailure(cause: unknown): StoreFailure {
  if (cause instanceof StoreFailure) return cause;
  const code = causeCode(cause);
  if (FULL.test(code)) return storeFull(cause);
  if (code === 'NoSuchKey') return missingFile(cause);
  return new StoreFailure(`The backup store cannot be used (${code}); the operator's log says more.`, { cause });
}

export function missingFile(cause: unknown): DamagedBackup {
  return new DamagedBackup('A file of the backup is missing from the backup store.', { cause });
}
