import { setTimeout as sleep } from 'node:timers/promises';
import type { Catalog } from './catalog/catalog.js';
import type { ChangeFeed } from './catalog/changes.js';
import { confirmKeyring, readKeyring } from './catalog/master-keys.js';
import type { Config } from './config/config.js';
import { SetupError } from './errors.js';
import { keepMasterKey } from './home.js';
import type { Log } from './log.js';
import type { Vault } from './secrets/vault.js';

const RETRY_AFTER_MS = 500;

interface Follower {
  config: Config;
  catalog: Catalog;
  changes: ChangeFeed;
  vault: Vault;
  log: Log;
}

/** Gives the vault the catalog's keyring, now and whenever a rotation changes it. */
export async function followKeyring(runtime: Follower, processName: string): Promise<void> {
  const { changes, log } = runtime;
  const follow = async (): Promise<void> => {
    // Without the feed there is no catalog, and its return starts this again.
    while (changes.connected) {
      try {
        return await takeKeyring(runtime, processName);
      } catch (error) {
        log.warn({ err: error }, 'cannot take up the master keys');
        // It could open nothing that was sealed since, so it must not look healthy.
        if (error instanceof SetupError) return void process.kill(process.pid, 'SIGTERM');
        await sleep(RETRY_AFTER_MS, undefined, { ref: false });
      }
    }
  };
  const first = takeKeyring(runtime, processName);
  let turn = first.catch(() => {});
  const queue = (): void => {
    turn = turn.then(follow);
  };
  changes.on('resync', queue).on('change', (topic) => topic === 'keyring' && queue());
  await first;
}

async function takeKeyring({ config, catalog, vault }: Follower, processName: string): Promise<void> {
  const keyring = await readKeyring(catalog, [...vault.keyring.keys, config.newMasterKey]);
  if (!keyring) throw new SetupError('The master key was rotated meanwhile; start this node with the new one.');
  vault.use(keyring);
  if (keyring.copies.length > 0) await keepMasterKey(config, vault.newestKey);
  if (keyring.copies.length > 1) await confirmKeyring(catalog, keyring, processName);
}
