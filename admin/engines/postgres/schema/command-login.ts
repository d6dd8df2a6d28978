/** The login by which a user's migration command acts as one database's owner. It exists only meanwhile. */
import { randomBytes } from 'node:crypto';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { familyRole, loginPassword, loginRole } from '../../../../shared/engines/postgres/roles.js';
import { makeVerifier } from '../../../../shared/secrets/scram.js';
import type { Services } from '../../../services.js';
import { queryServer, withDatabase } from '../servers/connections.js';
import { joinSql } from '../servers/managed.js';

const END_PATIENCE_MS = 10_000;

export async function createCommandLogin(services: Services, database: PlacedDatabase): Promise<void> {
  await dropCommandLogin(services, database);
  const [login, owner] = [loginRole(database.name, 'command'), familyRole(database.family, 'owner')];
  const password = loginPassword(services.vault.decrypt(database.sealed_secret), 'command');
  await queryServer(
    services,
    database.server,
    `CREATE ROLE ${login} LOGIN PASSWORD '${await makeVerifier(password, randomBytes(16), 1)}' IN ROLE ${owner} ${joinSql(database.server)};
     ALTER ROLE ${login} SET role = '${owner}';
     GRANT CONNECT ON DATABASE ${database.name} TO ${login}`,
  );
}

export async function dropCommandLogin(services: Services, database: PlacedDatabase): Promise<void> {
  const login = loginRole(database.name, 'command');
  if ((await queryServer(services, database.server, 'SELECT FROM pg_roles WHERE rolname = $1', [login])).length === 0)
    return;
  await withDatabase(services, database, 'superuser', async (client) => {
    await client.query(`ALTER ROLE ${login} NOLOGIN`);
    const end = `SELECT pg_terminate_backend(pid, ${END_PATIENCE_MS}) FROM pg_stat_activity WHERE usename = $1`;
    await client.query(end, [login]);
    await client.query(
      `REASSIGN OWNED BY ${login} TO ${familyRole(database.family, 'owner')}; DROP OWNED BY ${login}; DROP ROLE ${login}`,
    );
  });
}
