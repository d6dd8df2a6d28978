import { SetupError } from '../errors.js';
import type { Keyring } from './vault.js';

const FORMAT = 1;

/** A keyring's stored form, which the catalog and the backup store both keep encrypted. */
export function keyringText({ keys, current }: Keyring): string {
  return JSON.stringify({ format: FORMAT, keys, current });
}

export function parseKeyring(text: string): Keyring {
  const { format, keys, current } = JSON.parse(text) as Keyring & { format: number };
  if (format > FORMAT) throw new SetupError('The master keys were stored by a newer Tenantry; upgrade this node.');
  return { keys, current };
}
