/** The catalog's copy of the keyring. Each key that a node may start with has its own copy, encrypted under it. */

import { sql } from 'kysely';
import { keyringText, parseKeyring } from '../secrets/keyring.js';
import { type Keyring, Vault } from '../secrets/vault.js';
import type { Catalog } from './catalog.js';

export interface StoredKeyring extends Keyring {
  /** More than one while a rotation is unfinished. None before the first. */
  copies: string[];
}

/** Undefined if none of `keys` opens this catalog. */
export async function readKeyring(catalog: Catalog, keys: (string | undefined)[]): Promise<StoredKeyring | undefined> {
  const installation = catalog.selectFrom('installation').select(['key_check', 'keyrings']);
  const { key_check, keyrings: copies } = await installation.executeTakeFirstOrThrow();
  for (const vault of keys.flatMap((key) => (key ? new Vault(key) : []))) {
    if (copies.length === 0 && vault.tryDecrypt(key_check)) return { ...vault.keyring, copies };
    const text = copies.map((copy) => vault.tryDecrypt(copy)).find(Boolean);
    if (text) return { ...parseKeyring(text), copies };
  }
  return undefined;
}

/** From now on only `openers` open the catalog. Running processes take the keyring up, and each then says so. */
export async function publishKeyring(catalog: Catalog, keyring: Keyring, openers: string[]): Promise<void> {
  const keyrings = openers.map((key) => new Vault(key).encrypt(keyringText(keyring)));
  await catalog.updateTable('installation').set({ keyrings, keyring_holders: [] }).execute();
}

/** Says that a process uses this keyring. That counts for nothing if another was published meanwhile. */
export async function confirmKeyring(catalog: Catalog, { copies }: StoredKeyring, processName: string): Promise<void> {
  await catalog
    .updateTable('installation')
    .set({ keyring_holders: sql`array_append(keyring_holders, ${processName})` })
    .where(sql<boolean>`keyrings = ${copies} AND ${processName} <> ALL(keyring_holders)`)
    .execute();
}

/** The addresses of connected processes that have not confirmed the keyring. One that connects later reads it first. */
export async function awaitedHolders(catalog: Catalog): Promise<string[]> {
  const { rows } = await sql<{ address: string }>`
    SELECT DISTINCT coalesce(host(client_addr), 'the catalog''s host') AS address FROM pg_stat_activity, installation
    WHERE datname = current_database() AND application_name ~ '^tenantry:[0-9a-f]{12}$'
      AND application_name <> ALL(keyring_holders)`.execute(catalog);
  return rows.map(({ address }) => address);
}
