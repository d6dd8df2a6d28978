import { sql } from 'kysely';
import { z } from 'zod';
import { ROLES, type Role } from '../../shared/access.js';
import { urlHost } from '../../shared/addresses.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import type { RouteRow } from '../../shared/catalog/tables/core.js';
import type { Config } from '../../shared/config/config.js';
import { ApiError } from '../../shared/errors.js';
import { makeVerifier } from '../../shared/secrets/scram.js';
import { newProxyPassword } from '../../shared/secrets/tokens.js';
import type { Caller } from '../http/route.js';
import type { Services } from '../services.js';
import { recordShowing } from './showings.js';

export const rotationBody = z.object({
  grace_seconds: z
    .int()
    .min(0)
    .max(30 * 24 * 3600)
    .default(0),
});

export interface NewPassword {
  role: Role;
  sealed_password: string;
  verifier: string;
}

/** How a client reaches one route. */
export interface Connection {
  host: string;
  port: number;
  database: string;
  user: string;
  password: string;
  connection_string: string;
  direct_connection_string: string;
}

/** One password for each role. It takes a few milliseconds, so call it before the transaction. */
export async function makePasswords(
  { catalog, vault }: Services,
  project: Pick<Project, 'organization_id'>,
): Promise<NewPassword[]> {
  const organization = catalog
    .selectFrom('organizations')
    .select('scram_salt')
    .where('id', '=', project.organization_id);
  const { scram_salt } = await organization.executeTakeFirstOrThrow();
  return Promise.all(
    ROLES.map(async (role) => {
      const password = newProxyPassword();
      return { role, sealed_password: vault.seal(password), verifier: await makeVerifier(password, scram_salt) };
    }),
  );
}

export async function storePasswords(transaction: Catalog, routeId: string, passwords: NewPassword[]): Promise<void> {
  const rows = passwords.map((password) => ({ ...password, route_id: routeId }));
  await transaction.insertInto('route_passwords').values(rows).execute();
}

/** A login tries each of them. */
const MAX_IN_GRACE = 20;

/** Every earlier password works for at most `graceSeconds` more. */
export async function rotatePasswords(
  transaction: Catalog,
  routeId: string,
  passwords: NewPassword[],
  graceSeconds: number,
): Promise<void> {
  await transaction.selectFrom('routes').select('id').where('id', '=', routeId).forNoKeyUpdate().execute();
  await transaction
    .updateTable('route_passwords')
    .set({ expires_at: sql`least(expires_at, now() + make_interval(secs => ${graceSeconds}))` })
    .where('route_id', '=', routeId)
    .execute();
  await transaction
    .deleteFrom('route_passwords')
    .where('route_id', '=', routeId)
    .where('expires_at', '<=', sql<Date>`now()`)
    .execute();
  const earlier = transaction.selectFrom('route_passwords').select('id').where('route_id', '=', routeId);
  if ((await earlier.where('role', '=', 'read').execute()).length > MAX_IN_GRACE) {
    throw new ApiError(
      'conflict',
      `${MAX_IN_GRACE} earlier passwords are still in their grace; rotate with grace_seconds 0.`,
    );
  }
  await storePasswords(transaction, routeId, passwords);
}

/** The route's own connection for the caller's role. Who is shown a password is recorded, so nothing else opens one. */
export async function readConnection(
  { catalog, vault, config }: Services,
  route: Pick<RouteRow, 'id' | 'name' | 'project_id'>,
  caller: Caller,
): Promise<Connection> {
  const password = await catalog
    .selectFrom('route_passwords')
    .leftJoin('password_showings', (join) => join.onRef('password_id', '=', 'id').on('actor', '=', caller.actor))
    .select(['id', 'role', 'sealed_password', 'actor'])
    .where('route_id', '=', route.id)
    .where('role', '=', caller.grant.role)
    .where('expires_at', 'is', null)
    .executeTakeFirstOrThrow();
  if (!password.actor) await recordShowing(catalog, caller, route.project_id, password);
  return describeConnection(config, route, vault.open(password.sealed_password));
}

function describeConnection(
  config: Config,
  route: Pick<RouteRow, 'name' | 'project_id'>,
  password: string,
): Connection {
  const url = (port: number): string =>
    `postgresql://${route.project_id}:${password}@${urlHost(config.publicHost)}:${port}/${route.name}?sslmode=require`;
  return {
    host: config.publicHost,
    port: config.proxyPort,
    database: route.name,
    user: route.project_id,
    password,
    connection_string: url(config.proxyPort),
    direct_connection_string: url(config.directPort),
  };
}
