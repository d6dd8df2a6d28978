import { journalName } from '../../../servers/public-names.js';
import type { RawSession } from './raw-session.js';

export async function hasJournal(superuser: RawSession): Promise<boolean> {
  const name = journalName(superuser.login.database);
  return (await superuser.rows(`SELECT 1 FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = '${name}'`)).length > 0;
}
