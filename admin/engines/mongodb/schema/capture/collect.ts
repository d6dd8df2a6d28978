/** Moves what the proxy has recorded as committed to the queue. */

import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../../../../shared/catalog/catalog.js';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import type { CommandContext } from '../../../../../shared/engines/mongodb/capture.js';
import { among, storeCaptured } from '../../../../blueprints/migrations.js';
import { lockQueue, pendingSchemaChanges, takePositions } from '../../../../blueprints/queue.js';
import { hasRun } from '../../../../blueprints/stepwise/doubt.js';
import { readVersion, readVersionShape } from '../../../../blueprints/versions.js';
import type { Services } from '../../../../services.js';
import { outlineOf } from '../../language/outline.js';
import { withDatabase, withServer } from '../../servers/connections.js';
import { findOperations } from '../../servers/operations.js';
import { stepEngine } from '../runner.js';
import { listCollections, namesIn } from '../shape.js';
import { commandsIn } from '../statements/checks.js';
import { classify, type Known, learn, type Recorded } from './classify.js';

const COMMANDS_AT_ONCE = 100;
/** A command is sent within this long of being recorded, and a transaction that is never committed is over by the other. */
const IS_OVERDUE = sql<boolean>`(context->>'sent')::timestamptz
  < now() - CASE WHEN context ? 'open' THEN interval '1 day' ELSE interval '5 seconds' END`;

type Row = Recorded & { client: string; number: number; committed: boolean };

export async function collect(services: Services, database: PlacedDatabase): Promise<void> {
  const { owner_id: workspaceId } = database;
  if ((await readRows(services.catalog, workspaceId, sql`true`, 1)).length === 0) return;
  const listed = await withDatabase(services, database, 'owner', (db) => listCollections(db));
  const existing = new Set(listed.map(({ name }) => name));
  await settleAbandoned(services, database, existing);
  await services.catalog.transaction().execute(async (transaction) => {
    await lockQueue(transaction, workspaceId);
    const known = await readKnown(transaction, workspaceId);
    for (let more = true; more; ) {
      const rows = await readRows(transaction, workspaceId, sql`committed`, COMMANDS_AT_ONCE);
      const classified = classify(rows, database.name, known, existing);
      const positions = await takePositions(transaction, classified.length);
      const changes = classified.map((change, at) => ({ ...change, position: positions[at] as number }));
      await storeCaptured(transaction, workspaceId, { changes, historyWrites: [] }, () => false);
      await sql`DELETE FROM captured_statements WHERE ${among(rows)}`.execute(transaction);
      more = rows.length === COMMANDS_AT_ONCE;
    }
  });
}

/**
 * A proxy that died, or lost its backend, leaves commands that may or may not have run. A schema change is settled by
 * the workspace's schema. A write is left to the user, who is told of the doubt.
 */
async function settleAbandoned(services: Services, database: PlacedDatabase, existing: Set<string>): Promise<void> {
  const { catalog } = services;
  const { owner_id: workspaceId, name } = database;
  for (const row of await readRows(catalog, workspaceId, sql`NOT committed AND ${IS_OVERDUE}`)) {
    const [command = {}] = commandsIn(row.statement);
    const [[key, subject] = ['ping', 1]] = Object.entries(command);
    const running = { active: true, 'command.$db': { $in: [name, 'admin'] }, [`command.${key}`]: subject };
    if ((await withServer(services, database.server, (client) => findOperations(client, running))).length > 0) continue;
    let counts = !row.context.open;
    if (counts && outlineOf(command).kind === 'schema') {
      const rows = await readRows(catalog, workspaceId, sql`(committed OR ${among([row])})`);
      const known = await readKnown(catalog, workspaceId);
      const changesOf = (given: Row[]) =>
        classify(given, name, new Map(known), existing).filter(({ kind }) => kind === 'schema');
      counts = await hasRun(
        stepEngine,
        services,
        database,
        changesOf(rows),
        changesOf(rows.filter(({ committed }) => committed)),
      );
    }
    const settled = counts
      ? sql`UPDATE captured_statements SET committed = true, context = context || '{"unconfirmed": true}'`
      : sql`DELETE FROM captured_statements`;
    await sql`${settled} WHERE NOT committed AND ${among([row])}`.execute(catalog);
  }
}

function readRows(
  catalog: Catalog,
  workspaceId: string,
  condition: RawBuilder<boolean>,
  limit?: number,
): Promise<Row[]> {
  return catalog
    .selectFrom('captured_statements')
    .select(['client', 'number', 'statement', 'committed', sql<CommandContext>`context`.as('context')])
    .where('workspace_id', '=', workspaceId)
    .where(condition)
    .orderBy('turn')
    .orderBy('number')
    .limit(limit ?? null)
    .execute();
}

async function readKnown(catalog: Catalog, workspaceId: string): Promise<Known> {
  const { number } = await readVersion(catalog, workspaceId);
  const known = namesIn(await readVersionShape(catalog, workspaceId, number));
  for (const { statement } of await pendingSchemaChanges(catalog, workspaceId)) {
    for (const command of commandsIn(statement)) learn(known, command);
  }
  return known;
}
