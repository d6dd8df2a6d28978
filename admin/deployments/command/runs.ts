/**
 * A server never runs a user's command. It opens a run, with a password for one database. The user's runner hears
 * of it when it polls, runs the command and reports how that exited. A runner that stops polling loses its passwords.
 */

import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import type { CommandRun, CommandRunner } from '../../../shared/catalog/tables/rollouts.js';
import { makeVerifier } from '../../../shared/secrets/scram.js';
import { newProxyPassword } from '../../../shared/secrets/tokens.js';
import { engineOf } from '../../engine.js';
import { isUuid } from '../../http/fields.js';
import type { Services } from '../../services.js';

export const LEASE_END: RawBuilder<Date> = sql`now() + interval '20 seconds'`;

/** Undefined once it has ended, or has been silent for too long. */
export async function findRunner(catalog: Catalog, id: string): Promise<CommandRunner | undefined> {
  if (!isUuid(id)) return undefined;
  const runner = catalog.selectFrom('command_runners').selectAll().where('id', '=', id);
  return runner.where('expires_at', '>', sql<Date>`now()`).executeTakeFirst();
}

/** It takes the place of any run that a crash has left on that route. */
export async function openRun(
  services: Services,
  runner_id: string,
  route_id: string,
  database: PlacedDatabase,
): Promise<CommandRun> {
  const { catalog, vault } = services;
  await catalog.deleteFrom('command_runs').where('route_id', '=', route_id).execute();
  await engineOf(database.server).schema.tenants.createCommandLogin?.(services, database);
  const { scram_salt } = await catalog
    .selectFrom('routes')
    .innerJoin('projects', 'projects.id', 'routes.project_id')
    .innerJoin('organizations', 'organizations.id', 'projects.organization_id')
    .select('scram_salt')
    .where('routes.id', '=', route_id)
    .executeTakeFirstOrThrow();
  const password = newProxyPassword();
  const secret = { sealed_password: vault.encrypt(password), verifier: await makeVerifier(password, scram_salt) };
  return catalog
    .insertInto('command_runs')
    .values({ runner_id, route_id, ...secret, expires_at: LEASE_END })
    .returningAll()
    .executeTakeFirstOrThrow();
}

/** Once it resolves, the command can change nothing more. */
export async function closeRun(services: Services, routeId: string, database: PlacedDatabase): Promise<void> {
  await services.catalog.deleteFrom('command_runs').where('route_id', '=', routeId).execute();
  await engineOf(database.server).schema.tenants.dropCommandLogin(services, database);
}
