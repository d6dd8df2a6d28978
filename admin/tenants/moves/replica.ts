import type { Move } from '../../../shared/catalog/tables/tenants.js';
import { copyDatabase } from '../../servers/dump.js';
import type { Services } from '../../services.js';
import { type Stamps, takeStamps } from './carry-over.js';
import { listRelations, type Relation, stampSchema } from './inventory.js';
import { createSender, publish, withSlotSnapshot } from './publisher.js';
import type { Side } from './sides.js';
import { requireSourceInReach, subscribe } from './subscriber.js';
import { requireSameRelations, requireSameRows } from './verify.js';

/** A verified copy that follows its source. */
export interface Replica extends Baseline {
  source: Side;
  target: Side;

  /** Undoes what was changed on the target for replication's sake. */
  readySql: string;
}

/** The source as the copy saw it. */
interface Baseline {
  relations: Relation[];
  schema: string;
  stamps: Stamps;
}

/** Copies the source as of the slot's snapshot, compares every row, and subscribes to what came after. */
export async function startReplica(services: Services, move: Move, source: Side, target: Side): Promise<Replica> {
  const slot = `${target.database.name}_move`;
  const sender = await createSender(source);
  await requireSourceInReach(target, sender);
  const relations = await listRelations(source.superuser);
  const reverts = await publish(services, move, source, relations);

  const baseline = await withSlotSnapshot(services, source.database, slot, async (snapshot) => {
    await copyDatabase(services, source.database, target.database, { snapshot });
    const readers = [source.superuser, source.agent];
    for (const reader of readers) {
      await reader.query(`BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET TRANSACTION SNAPSHOT '${snapshot}'`);
    }
    const verified = await verifyCopy(source, target, relations);
    for (const reader of readers) await reader.query('COMMIT');
    return verified;
  });
  // Without statistics, the first queries after the switch would get bad plans.
  await target.agent.query('ANALYZE');
  const readySql = await subscribe(target, sender, slot);
  await target.superuser.query(reverts.join(';'));
  return { ...baseline, source, target, readySql };
}

export function schemaChanged(): Error {
  return new Error('The schema changed during the move.');
}

async function verifyCopy(source: Side, target: Side, published: Relation[]): Promise<Baseline> {
  const relations = await listRelations(source.superuser);
  const outline = (listed: Relation[]): string => listed.map(({ name, kind }) => `${kind} ${name}`).join('\n');
  if (outline(relations) !== outline(published)) throw schemaChanged();
  await requireSameRelations(relations, target);
  await requireSameRows(source, target, relations);
  return { relations, schema: await stampSchema(source.superuser), stamps: await takeStamps(source, relations) };
}
