/** A recorder that died with its node, or lost its connection, leaves statements that may or may not have committed. */

import { sql } from 'kysely';
import type { CapturedStatement } from '../../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { hasRun } from '../../../../blueprints/stepwise/doubt.js';
import type { StepSource } from '../../../../engine/schema.js';
import type { Services } from '../../../../services.js';
import { queryServer } from '../../servers/connections.js';
import { stepEngine } from '../runner.js';
import { outlineOf } from '../statements/outline.js';
import { portable } from '../statements/text.js';

const SESSIONS = 'SELECT ID AS id FROM information_schema.PROCESSLIST WHERE DB = ?';

/** DDL is settled by the workspace's schema. A write is left to the user, who is told of the doubt. */
export async function settleAbandoned(services: Services, database: PlacedDatabase): Promise<void> {
  const { catalog } = services;
  const open = await catalog
    .selectFrom('captured_statements')
    .select(({ fn }) => ['client', 'connection_id', fn.max('number').as('last')])
    .where('workspace_id', '=', database.owner_id)
    .where('committed', '=', false)
    .groupBy(['client', 'connection_id'])
    .execute();
  if (open.length === 0) return;
  const sessions = await queryServer<{ id: number }>(services, database.server, SESSIONS, [database.name]);
  for (const { client, connection_id, last } of open) {
    if (sessions.some(({ id }) => Number(id) === connection_id)) continue;
    const left = sql<boolean>`client = ${client} AND number <= ${last} AND NOT committed`;
    const statement = await catalog
      .selectFrom('captured_statements')
      .selectAll()
      .where(left)
      .where('number', '=', last)
      .executeTakeFirst();
    const remove = catalog.deleteFrom('captured_statements').where(left);
    if (!statement?.context.mayCommit) await remove.execute();
    else if (isDdl(statement) && !(await tookEffect(services, database, statement)))
      await remove.where('number', '=', last).execute();
    await catalog
      .updateTable('captured_statements')
      .set({ committed: true, context: sql`context || '{"unconfirmed": true}'` })
      .where(left)
      .execute();
  }
}

function isDdl({ statement, settings, context }: CapturedStatement): boolean {
  const { kind, objects, name } = outlineOf(statement, settings);
  return objects.length > 0 && !kind.includes('TEMPORARY') && !context.temporaryTables.includes(name);
}

async function tookEffect(services: Services, database: PlacedDatabase, doubtful: CapturedStatement): Promise<boolean> {
  const captured = await services.catalog
    .selectFrom('captured_statements')
    .selectAll()
    .where('workspace_id', '=', database.owner_id)
    .where((eb) => eb.or([eb('committed', '=', true), eb('turn', '=', doubtful.turn)]))
    .where(sql<boolean>`statement ~* '\\m(create|alter|drop|rename)\\M'`)
    .orderBy('turn')
    .orderBy('number')
    .execute();
  const changesOf = (statements: CapturedStatement[]): StepSource[] =>
    statements.filter(isDdl).map(({ statement, settings }) => {
      return { statement: portable(statement, database.name, settings), settings, kind: 'schema', facts: {} };
    });
  const certain = captured.filter(({ committed }) => committed);
  return hasRun(stepEngine, services, database, changesOf(captured), changesOf(certain));
}
