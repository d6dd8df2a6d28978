/** Finds the databases that outlived the loss, which are newer than any backup, and forgets the others. */

import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Server } from '../../../shared/catalog/tables/core.js';
import { clauseOf } from '../../../shared/errors.js';
import { engineOf } from '../../engine.js';
import { startClusters } from '../../servers/local.js';
import { findDatabases } from '../../servers/store.js';
import type { Services } from '../../services.js';
import type { Report } from './report.js';

/** Afterwards a route points to a database that is there, or to none. */
export async function keepSurvivors(services: Services, report: Report): Promise<void> {
  const { catalog } = services;
  await startClusters(services);
  for (const server of await catalog.selectFrom('servers').selectAll().execute()) {
    const isLocal = server.provider === 'local';
    if (isLocal && (server.home_id !== services.homeId || server.status === 'starting')) {
      await forgetServer(catalog, server);
      continue;
    }
    const holdings = catalog.selectFrom('databases').select('id').where('server_id', '=', server.id);
    // It was given up before, and has only old copies.
    if (server.evacuated_at && !(await holdings.executeTakeFirst())) continue;
    const label = `Server ${server.id} (${server.address.host}:${server.address.port})`;
    const listed = await engineOf(server)
      .databases.list(services, server)
      .catch(async (error: unknown) => {
        const problem = `${label} cannot be reached: ${clauseOf(error)}.`;
        if (report.loses(problem, 'it is removed, and its databases come from backups'))
          await forgetServer(catalog, server);
      });
    if (!listed) continue;
    const unknown = await keepListed(services, server, new Set(listed));
    if (unknown.length > 0) {
      report.note(
        `${label} has databases that this catalog does not use, perhaps with newer data: ${unknown.join(', ')}.`,
      );
    }
  }
}

/** Resolves to the names that the catalog does not know. */
async function keepListed(services: Services, server: Server, names: Set<string>): Promise<string[]> {
  const { catalog } = services;
  const { databases, replication, exchange } = engineOf(server);
  const missing: string[] = [];
  for (const database of await findDatabases(catalog, (eb) => eb('server_id', '=', server.id))) {
    if (!names.delete(database.name)) missing.push(database.id);
    else if (database.kind !== 'template' && !database.drop_after) {
      const move = await catalog
        .selectFrom('moves')
        .selectAll()
        .where('source_id', '=', database.id)
        .executeTakeFirst();
      if (move) await replication.releaseSource(services, move, database);
      await exchange?.settle(services, database);
      await databases.setFenced(services, database, false);
    }
  }
  await catalog.transaction().execute((transaction) => forgetDatabases(transaction, missing));
  return [...names];
}

function forgetServer(catalog: Catalog, { id }: Server): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    const databases = await transaction.selectFrom('databases').select('id').where('server_id', '=', id).execute();
    await forgetDatabases(
      transaction,
      databases.map((database) => database.id),
    );
    await transaction.deleteFrom('servers').where('id', '=', id).execute();
  });
}

async function forgetDatabases(transaction: Catalog, ids: string[]): Promise<void> {
  await transaction
    .updateTable('routes')
    .set({ database_id: null })
    .where(sql<boolean>`database_id = ANY(${ids})`)
    .execute();
  await transaction.deleteFrom('databases').where(sql<boolean>`id = ANY(${ids})`).execute();
}
