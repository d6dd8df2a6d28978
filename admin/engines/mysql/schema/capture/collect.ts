/** Moves what recorders have committed to the queue. */

import { sql } from 'kysely';
import type { Catalog } from '../../../../../shared/catalog/catalog.js';
import type { SessionSettings } from '../../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { among, storeCaptured } from '../../../../blueprints/migrations.js';
import { lockQueue, pendingSchemaChanges, takePositions } from '../../../../blueprints/queue.js';
import { readVersion, readVersionShape } from '../../../../blueprints/versions.js';
import type { Services } from '../../../../services.js';
import { outlineOf } from '../statements/outline.js';
import { settleAbandoned } from './abandoned.js';
import { Classifier } from './classify.js';
import { KnownSchema } from './known-schema.js';

const STATEMENTS_AT_ONCE = 100;

export async function collect(services: Services, database: PlacedDatabase): Promise<void> {
  const { owner_id: workspaceId } = database;
  const any = services.catalog.selectFrom('captured_statements').select('turn').where('workspace_id', '=', workspaceId);
  if (!(await any.limit(1).executeTakeFirst())) return;
  await settleAbandoned(services, database);
  await services.catalog.transaction().execute(async (transaction) => {
    await lockQueue(transaction, workspaceId);
    const known = await readKnownSchema(transaction, workspaceId);
    for (let more = true; more; ) {
      const captured = await transaction
        .selectFrom('captured_statements')
        .selectAll()
        .where('workspace_id', '=', workspaceId)
        .where('committed', '=', true)
        .orderBy('turn')
        .orderBy('number')
        .limit(STATEMENTS_AT_ONCE)
        .execute();
      const positions = await takePositions(transaction, captured.length);
      const classifier = new Classifier(services, database.name, known);
      for (const [index, statement] of captured.entries()) classifier.add(statement, positions[index] as number);
      await storeCaptured(transaction, workspaceId, classifier, fromDump);
      await sql`DELETE FROM captured_statements WHERE ${among(captured)}`.execute(transaction);
      more = captured.length === STATEMENTS_AT_ONCE;
    }
  });
}

async function readKnownSchema(catalog: Catalog, workspaceId: string): Promise<KnownSchema> {
  const { number } = await readVersion(catalog, workspaceId);
  const known = new KnownSchema(await readVersionShape(catalog, workspaceId, number));
  for (const { statement, settings } of await pendingSchemaChanges(catalog, workspaceId)) {
    known.learn(outlineOf(statement, settings));
  }
  return known;
}

function fromDump({ sql_mode, foreign_key_checks }: SessionSettings): boolean {
  return sql_mode === 'NO_AUTO_VALUE_ON_ZERO' && foreign_key_checks === '0';
}
