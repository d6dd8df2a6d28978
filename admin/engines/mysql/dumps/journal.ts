/** While a database's contents are being exchanged, a database of its own records how to put them back. */
import { createHash } from 'node:crypto';
import type { RawSession } from './raw-session.js';

export function journalName(databaseName: string): string {
  return `tx_${createHash('sha256').update(databaseName).digest('hex').slice(0, 24)}`;
}

export async function hasJournal(superuser: RawSession): Promise<boolean> {
  const name = journalName(superuser.login.database);
  return (await superuser.rows(`SELECT 1 FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = '${name}'`)).length > 0;
}
