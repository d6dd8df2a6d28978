/** Changing the master key while nodes serve. It may be cut off anywhere: both keys then work, and another run goes on. */

import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { awaitedHolders, publishKeyring, readKeyring } from '../../shared/catalog/master-keys.js';
import { SetupError } from '../../shared/errors.js';
import type { Runtime } from '../../shared/runtime.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { type Keyring, Vault } from '../../shared/secrets/vault.js';
import { storeKeys } from '../backup-store/older-keys.js';
import { resealSecrets } from '../catalog-server/reseal.js';

const PATIENCE_MS = 30_000;
const ASK_EVERY_MS = 50;

export async function rotateMasterKey(runtime: Runtime, report: (step: string) => void): Promise<void> {
  await runtime.catalog.connection().execute(async (catalog) => {
    const lock = sql<{ held: boolean }>`SELECT pg_try_advisory_lock(hashtext('rotate master key')) AS held`;
    if (!(await lock.execute(catalog)).rows[0]?.held) throw new SetupError('Another rotation is running; let it end.');
    const { keys, current } = await planKeys({ ...runtime, catalog });
    const [newest, previous] = keys as [string, string];

    await publishKeyring(catalog, { keys, current }, [newest, previous]);
    await waitForHolders(catalog);
    await storeKeys({ ...runtime, checkpoint: () => {} }, keys);
    report('Every node accepts both keys.');

    const keyring = { keys, current: newest };
    await publishKeyring(catalog, keyring, [newest, previous]);
    await waitForHolders(catalog);
    report(`Secrets sealed again under the new key: ${await resealSecrets(catalog, new Vault(newest).use(keyring))}.`);

    await publishKeyring(catalog, keyring, [newest]);
  });
}

/** The keyring with the new key in front: that of an unfinished rotation, of the settings, or a random one. */
async function planKeys({ config, catalog, vault }: Runtime): Promise<Keyring> {
  const stored = await readKeyring(catalog, vault.keyring.keys);
  if (!stored) throw new SetupError('The master key was rotated meanwhile; there is nothing left to do.');
  const given = config.newMasterKey?.toLowerCase();
  const [newest] = stored.keys;
  if (stored.copies.length > 1) {
    // The operator must hold the key that is about to be the only one.
    const known = config.masterKey ? (given ?? config.masterKey.toLowerCase()) : (given ?? newest);
    if (known === newest) return stored;
    throw new SetupError('An earlier rotation is unfinished; run it again with the same TENANTRY_NEW_MASTER_KEY.');
  }
  if (config.masterKey && !given) {
    throw new SetupError(
      'Your settings give the master key, so they must give the new one too; set TENANTRY_NEW_MASTER_KEY to the output of `openssl rand -hex 32`.',
    );
  }
  if (given && stored.keys.includes(given)) {
    const fault = given === newest ? 'is the master key already' : 'has been the master key before';
    throw new SetupError(`TENANTRY_NEW_MASTER_KEY ${fault}; to rotate again, make another.`);
  }
  return { keys: [given ?? randomHex(32), ...stored.keys], current: stored.current };
}

async function waitForHolders(catalog: Catalog): Promise<void> {
  const deadline = performance.now() + PATIENCE_MS;
  for (let awaited = await awaitedHolders(catalog); awaited.length > 0; awaited = await awaitedHolders(catalog)) {
    if (performance.now() > deadline) {
      throw new SetupError(
        `A node at ${awaited.join(', ')} has not taken the new key; it is frozen, too old, or cannot write its master.key. Mend or stop it, and run this again. Until then both keys work.`,
      );
    }
    await sleep(ASK_EVERY_MS);
  }
}
