import { sql } from 'kysely';
import { z } from 'zod';
import { ROLES, type Role } from '../../shared/access.js';
import { urlHost } from '../../shared/addresses.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import type { Config } from '../../shared/config/config.js';
import type { NamedRoute } from '../../shared/engines/descriptor.js';
import { ApiError } from '../../shared/errors.js';
import { makeVerifier } from '../../shared/secrets/scram.js';
import { fingerprintOf, newProxyPassword } from '../../shared/secrets/tokens.js';
import { engineOf } from '../engine.js';
import type { Caller } from '../http/route.js';
import type { Services } from '../services.js';
import { recordShowing } from './showings.js';

export const graceSeconds = z
  .number()
  .int()
  .min(0)
  .max(30 * 24 * 3600);

export const rotationBody = z.object({ grace_seconds: graceSeconds.default(0) });

export interface NewPassword {
  role: Role;
  sealed_password: string;
  verifier: string;
  fingerprint: string;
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
  tls?: string;
}

type EngineRoute = NamedRoute & { engine: string };

/** One password for each role. It takes a few milliseconds, so call it before the transaction. */
export async function makePasswords(
  { catalog, vault }: Services,
  project: Pick<Project, 'organization_id'>,
): Promise<NewPassword[]> {
  const salt = await saltOf(catalog, project.organization_id);
  return Promise.all(ROLES.map(async (role) => ({ role, ...(await makeSecret(vault, salt)) })));
}

export async function saltOf(catalog: Catalog, organizationId: string): Promise<Buffer> {
  const organization = catalog.selectFrom('organizations').select('scram_salt').where('id', '=', organizationId);
  return (await organization.executeTakeFirstOrThrow()).scram_salt;
}

export async function makeSecret(vault: Services['vault'], salt: Buffer): Promise<Omit<NewPassword, 'role'>> {
  const password = newProxyPassword();
  return {
    sealed_password: vault.encrypt(password),
    verifier: await makeVerifier(password, salt),
    fingerprint: fingerprintOf(vault, password),
  };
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
  await requireRoomInGrace(transaction, [routeId]);
  await storePasswords(transaction, routeId, passwords);
}

export async function requireRoomInGrace(transaction: Catalog, routeIds: string[]): Promise<void> {
  const { rows } = await sql<{ name: string }>`
    SELECT r.name FROM route_passwords p JOIN routes r ON r.id = p.route_id
    WHERE r.id = ANY(${routeIds}) AND p.expires_at IS NOT NULL
    GROUP BY r.id, p.role HAVING count(*) > ${MAX_IN_GRACE} LIMIT 1`.execute(transaction);
  if (!rows[0]) return;
  const message = `${MAX_IN_GRACE} earlier passwords of ${rows[0].name} are still in their grace; rotate with no grace.`;
  throw new ApiError('conflict', message, { reason: 'too_many_in_grace', database: rows[0].name, limit: MAX_IN_GRACE });
}

/** The route's own connection for the caller's role. Who is shown a password is recorded, so nothing else opens one. */
export async function readConnection(
  { catalog, vault, config }: Services,
  route: EngineRoute & { id: string },
  caller: Caller,
): Promise<Connection> {
  if (caller.isApp) return describeConnection(config, route, '');
  const password = await catalog
    .selectFrom('route_passwords')
    .leftJoin('password_showings', (join) => join.onRef('password_id', '=', 'id').on('actor', '=', caller.actor))
    .select(['id', 'role', 'sealed_password', 'actor'])
    .where('route_id', '=', route.id)
    .where('role', '=', caller.grant.role)
    .where('expires_at', 'is', null)
    .executeTakeFirstOrThrow();
  if (!password.actor) await recordShowing(catalog, caller, route.project_id, password);
  return describeConnection(config, route, vault.decrypt(password.sealed_password));
}

export function describeConnection(config: Config, route: EngineRoute, password: string): Connection {
  const { schemes, port, directPort = port, tls, login } = engineOf(route).descriptor;
  const { user, database } = login?.(route) ?? { user: route.project_id, database: route.name };
  const url = (at: number): string =>
    `${schemes[0]}://${user}${password && `:${password}`}@${urlHost(config.publicHost)}:${at}/${database}${tls.query ?? ''}`;
  return {
    host: config.publicHost,
    port: port(config),
    database,
    user,
    password,
    connection_string: url(port(config)),
    direct_connection_string: url(directPort(config)),
    tls: tls.advice,
  };
}
