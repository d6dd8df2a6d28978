/** A database's logins are ACL users of its server. They also show whose database a registered server holds. */
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { commandsFor } from '../../../../shared/engines/redis/commands.js';
import { LOGINS, type Login, loginName, loginPassword } from '../../../../shared/engines/redis/roles.js';
import { hashToken } from '../../../../shared/secrets/tokens.js';
import type { Services } from '../../../services.js';
import type { Client } from '../protocol/client.js';

/** What the proxy does on its own account, beyond what an owner may. */
const PROXY_COMMANDS = 'client config|get config|set function|kill function|stats info script'.split(' ');

export const loginNames = (database: string): string[] => LOGINS.map((login) => loginName(database, login));

function passwordHash({ vault }: Services, { sealed_secret }: PlacedDatabase, login: Login): string {
  return hashToken(loginPassword(vault.decrypt(sealed_secret), login));
}

/** Makes them, or gives them the rights of this release. */
export async function writeLogins(services: Services, client: Client, database: PlacedDatabase): Promise<void> {
  const known = new Set(await client.call<string[]>('COMMAND', 'LIST'));
  const commands = LOGINS.map((login) => {
    const allowed = login === 'proxy' ? [...commandsFor('owner'), ...PROXY_COMMANDS] : commandsFor(login);
    const rights = allowed.filter((name) => known.has(name)).map((name) => `+${name}`);
    const password = `#${passwordHash(services, database, login)}`;
    return ['ACL', 'SETUSER', loginName(database.name, login), 'reset', 'on', password, '~*', '&*', ...rights];
  });
  await client.transact(commands);
  await saveLogins(client);
}

export async function switchLoginsOff(client: Client, database: string): Promise<void> {
  await client.callAll(loginNames(database).map((user) => ['ACL', 'SETUSER', user, 'off']));
  await saveLogins(client);
}

/** To its ACL file, or if it has none, to its file of settings. */
export async function saveLogins(client: Client): Promise<void> {
  const [, aclFile] = await client.call<string[]>('CONFIG', 'GET', 'aclfile');
  await client.call(...(aclFile ? ['ACL', 'SAVE'] : ['CONFIG', 'REWRITE']));
}

export async function hasLogins(client: Client, database: string): Promise<boolean> {
  return (await client.call('ACL', 'GETUSER', loginName(database, 'owner'))) !== null;
}

/** Whether the server's database is this one, and not another of its name. */
export async function holdsDatabase(services: Services, client: Client, database: PlacedDatabase): Promise<boolean> {
  const user = await client.call<unknown[] | null>('ACL', 'GETUSER', loginName(database.name, 'owner'));
  return user?.flat().includes(passwordHash(services, database, 'owner')) ?? false;
}
