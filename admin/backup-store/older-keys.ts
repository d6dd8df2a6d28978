/** Older master keys lie in the store, encrypted under the newest, so that it alone opens every backup. */

import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { keyringText, parseKeyring } from '../../shared/secrets/keyring.js';
import { Vault } from '../../shared/secrets/vault.js';
import type { Sweep } from '../jobs/job.js';
import { nodeState } from '../services.js';
import { openStore, type StoreContext } from './store.js';

const FOLDER = 'keys';

const stored = nodeState(() => new Set<string>());

/** Each node sees to its own store, which may lie in its data directory. */
export const keepOlderKeys: Sweep = {
  name: 'backups.keep-older-keys',
  everyMs: 1_000,
  async run(services): Promise<void> {
    const { keyring, newestKey } = services.vault;
    if (keyring.keys.length === 1 || stored(services).has(newestKey)) return;
    await storeKeys(services, keyring.keys);
    stored(services).add(newestKey);
  },
};

/** `keys` has the newest first. */
export async function storeKeys(context: StoreContext, keys: string[]): Promise<void> {
  const vault = new Vault(keys[0] as string);
  const content = Buffer.from(keyringText({ keys, current: vault.newestKey }));
  await (await openStore({ ...context, vault })).write(fileOf(vault), Readable.from(content));
}

/** Adds to a vault of one key those that came before it. */
export async function addOlderKeys(context: StoreContext): Promise<void> {
  const store = await openStore(context);
  const file = fileOf(context.vault);
  if ((await store.list(FOLDER)).includes(file)) context.vault.use(parseKeyring(await text(store.read(file))));
}

function fileOf(vault: Vault): string {
  return `${FOLDER}/${vault.deriveKey('keyring-name').toString('hex', 0, 16)}`;
}
