/** For engines whose databases have the names that clients see. */
import { createHash } from 'node:crypto';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { hmac } from '../../shared/secrets/tokens.js';
import type { Services } from '../services.js';

/**
 * A name tells nothing of who made a database. So its logins are made before it and dropped after it, and carry this
 * mark: a database without them is someone else's.
 */
export function markFor({ vault }: Services, { sealed_secret }: PlacedDatabase): string {
  return hmac(vault.decrypt(sealed_secret), 'mark').toString('hex');
}

/** While a database's contents are being exchanged, the database of this name records how to put them back. */
export function journalName(databaseName: string): string {
  return `tx_${createHash('sha256').update(databaseName).digest('hex').slice(0, 24)}`;
}
