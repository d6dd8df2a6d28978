import { createHash } from 'node:crypto';
import { join, resolve } from 'node:path';
import type { Place } from '../../shared/catalog/tables/backups.js';
import type { Config } from '../../shared/config/config.js';
import { SetupError } from '../../shared/errors.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import type { Bytes } from '../engine/dumps.js';
import type { Services } from '../services.js';
import { decrypt, encrypt } from './encryption.js';
import { FolderStore } from './folder-store.js';
import { causeCode, DamagedBackup, type ObjectStore, StoreFailure, storeFailure } from './object-store.js';

const DATA_DIRECTORY = 'data-directory';
const TRIALS = 'trials';

/** The part of the services that a store needs, which `tenantry restore` has before there is a catalog. */
export type StoreContext = Pick<Services, 'config' | 'vault' | 'homeId' | 'checkpoint'>;

/** An S3 client keeps connections open, so there is one for each bucket. */
const buckets = new Map<string, ObjectStore>();

/** The place that a folder or URL names; by default, the one that this node writes to. */
export function placeOf({ config, homeId }: StoreContext, given = config.backupStore): Place {
  if (given && /^s3:/i.test(given)) {
    if (config.backupS3AccessKey && config.backupS3SecretKey) return { location: `s3${given.slice(2)}`, home_id: null };
    throw new SetupError('Backups in S3 need TENANTRY_BACKUP_S3_ACCESS_KEY and TENANTRY_BACKUP_S3_SECRET_KEY.');
  }
  if (given && resolve(given) !== ownFolder(config)) return { location: resolve(given), home_id: null };
  return { location: DATA_DIRECTORY, home_id: homeId };
}

export function isSamePlace(place: Place, other: { location: string | null; home_id: string | null }): boolean {
  return place.location === other.location && place.home_id === other.home_id;
}

export async function openStore(context: StoreContext, { location, home_id } = placeOf(context)): Promise<Store> {
  const { config } = context;
  if (home_id && home_id !== context.homeId) {
    throw new StoreFailure("The backup is in another node's data directory; the operator can set a shared store.");
  }
  if (!location.startsWith('s3://')) {
    const root = location === DATA_DIRECTORY ? ownFolder(config) : location;
    return new Store(context, { location, home_id }, new FolderStore(root, config.backupKeepFreeMb * 2 ** 20));
  }
  // The SDK is large, and most installations never need it.
  const bucket = buckets.get(location) ?? new (await import('./s3-store.js')).S3Store(location, config);
  buckets.set(location, bucket);
  return new Store(context, { location, home_id }, bucket);
}

function ownFolder(config: Config): string {
  return join(config.dataDir, 'backups');
}

/** A backup store. All that goes in is encrypted, and all that comes out has been verified. */
export class Store {
  constructor(
    private readonly context: StoreContext,
    readonly place: Place,
    private readonly objects: ObjectStore,
  ) {}

  /** Fails with the content's own error if that is the cause, and then stores nothing. */
  async write(key: string, content: Bytes): Promise<{ size_bytes: number; sha256: string }> {
    const { context } = this;
    const hash = createHash('sha256');
    let size_bytes = 0;
    let contentFailure: unknown;
    const encrypted = async function* (): AsyncGenerator<Buffer> {
      try {
        for await (const frame of encrypt(context.vault, key, content)) {
          hash.update(frame);
          size_bytes += frame.length;
          yield frame;
        }
        // A node that was frozen must not replace what its successor has written.
        context.checkpoint();
      } catch (error) {
        contentFailure = error;
        throw error;
      }
    };
    await this.objects.put(key, encrypted()).catch((error: unknown) => {
      throw contentFailure ?? storeFailure(error);
    });
    return { size_bytes, sha256: hash.digest('hex') };
  }

  read(key: string, sha256?: string): Bytes {
    return decrypt(this.context.vault, key, this.#stored(key, sha256));
  }

  list(folder: string): Promise<string[]> {
    return this.#guarded(() => this.objects.list(folder));
  }

  remove(key: string): Promise<void> {
    return this.#guarded(() => this.objects.remove(key));
  }

  removeFolder(folder: string): Promise<void> {
    return this.#guarded(() => this.objects.removeFolder(folder));
  }

  /** Uses each permission once, on a small file that it then deletes. Resolves to those that failed, and why. */
  async tryPermissions(): Promise<{ permission: string; error: string }[]> {
    const failed = [];
    for (const [permission, trial] of Object.entries(this.objects.trials(`${TRIALS}/${randomHex(8)}`))) {
      try {
        await trial();
      } catch (error) {
        const failure = storeFailure(error);
        // A file that could not be written says nothing about reading.
        if (failure instanceof DamagedBackup && failed.length > 0) continue;
        failed.push({ permission, error: failure.cause ? causeCode(failure.cause) : failure.message });
      }
    }
    return failed;
  }

  async *#stored(key: string, sha256: string | undefined): AsyncGenerator<Buffer> {
    const hash = createHash('sha256');
    try {
      for await (const chunk of this.objects.get(key)) {
        hash.update(chunk);
        yield chunk;
      }
    } catch (error) {
      throw storeFailure(error);
    }
    if (sha256 && hash.digest('hex') !== sha256)
      throw new DamagedBackup('The backup is damaged: its checksum is wrong.');
  }

  #guarded<Result>(step: () => Promise<Result>): Promise<Result> {
    this.context.checkpoint();
    return step().catch((error: unknown) => {
      throw storeFailure(error);
    });
  }
}
