import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { Vault } from '../../shared/secrets/vault.js';

const VALUES_AT_ONCE = 500;
const NEXT_PASS_AFTER_MS = 100;

interface Column {
  table: string;
  column: string;
}

/** Encrypts every stored secret again under the vault's current key, while nodes serve. Resolves to how many. */
export async function resealSecrets(catalog: Catalog, vault: Vault): Promise<number> {
  const { rows: columns } = await sql<Column>`
    SELECT table_name AS table, column_name AS column FROM information_schema.columns
    WHERE table_schema = 'public' AND data_type = 'text' AND column_name ~ '^(sealed_|key_check$)'`.execute(catalog);
  let resealed = 0;
  // Rows may be locked, or get a copy of an older value meanwhile, so only a pass that finds none is the last.
  for (;;) {
    let found = 0;
    for (const column of columns) {
      for await (const stale of staleValues(catalog, vault, column)) {
        found += stale.length;
        resealed += await replace(catalog, vault, column, stale);
      }
    }
    if (found === 0) return resealed;
    await sleep(NEXT_PASS_AFTER_MS);
  }
}

async function* staleValues(catalog: Catalog, vault: Vault, { table, column }: Column): AsyncGenerator<string[]> {
  const current = new Vault(vault.keyring.current);
  for (let after: string | undefined = ''; after !== undefined; ) {
    const { rows }: { rows: { value: string }[] } = await sql<{ value: string }>`
      SELECT ${sql.id(column)} AS value FROM ${sql.id(table)} WHERE ${sql.id(column)} > ${after}
      ORDER BY 1 LIMIT ${VALUES_AT_ONCE}`.execute(catalog);
    const stale = rows.map(({ value }) => value).filter((value) => current.tryDecrypt(value) === undefined);
    if (stale.length > 0) yield stale;
    after = rows.at(-1)?.value;
  }
}

/** Waits for no lock, so that it deadlocks with no request. */
async function replace(catalog: Catalog, vault: Vault, { table, column }: Column, stale: string[]): Promise<number> {
  const fresh = stale.map((value) => vault.encrypt(vault.decrypt(value)));
  const { numAffectedRows } = await sql`
    UPDATE ${sql.id(table)} stored SET ${sql.id(column)} = pair.fresh
    FROM unnest(${stale}::text[], ${fresh}::text[]) pair (stale, fresh)
    WHERE ${sql.id(column)} = pair.stale AND stored.ctid = ANY(ARRAY(
      SELECT ctid FROM ${sql.id(table)} WHERE ${sql.id(column)} = ANY(${stale}) FOR NO KEY UPDATE SKIP LOCKED))`.execute(
    catalog,
  );
  return Number(numAffectedRows);
}
