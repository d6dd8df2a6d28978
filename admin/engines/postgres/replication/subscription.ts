import type { Move } from '../../../../shared/catalog/tables/tenants.js';
import type { Services } from '../../../services.js';
import { suspendChecks } from '../dumps/checks.js';
import { analyze } from '../dumps/derived-data.js';
import { copyDatabase } from '../dumps/dump.js';
import { pinSearchPaths, wideSearchPathSql } from '../dumps/search-paths.js';
import { copyViews, type Fingerprints, takeFingerprints } from './carry-over.js';
import { fingerprintSchema, listRelations, type Relation } from './inventory.js';
import { createSender, publish, withSlotSnapshot } from './publisher.js';
import type { Side } from './sides.js';
import { requireSourceInReach, subscribe } from './subscriber.js';
import { requireSameRelations, requireSameRows } from './verify.js';

/** A verified copy that follows its source. */
export interface Subscription extends Baseline {
  source: Side;
  target: Side;

  /** Undoes, on the target's `superuser`, what was changed there for replication's sake. */
  readySql: string;
}

/** The source as the copy saw it. */
interface Baseline {
  relations: Relation[];
  schema: string;
  fingerprints: Fingerprints;
}

/** Copies the source as of the slot's snapshot, compares every row, and subscribes to what came after. */
export async function startSubscription(
  services: Services,
  move: Move,
  source: Side,
  target: Side,
): Promise<Subscription> {
  const slot = `${target.database.name}_move`;
  const sender = await createSender(source);
  await requireSourceInReach(target, sender);
  const widePath = await wideSearchPathSql(source.superuser);
  for (const { agent } of [source, target]) await agent.query(widePath);
  const relations = await listRelations(source.superuser);
  const reverts = await publish(services, move, source, relations);

  let readySql = '';
  const baseline = await withSlotSnapshot(services, source.database, slot, async (snapshot) => {
    await copyDatabase(services, source.database, target.database, { snapshot, withoutViews: true });
    // Changes are applied later than they were made, and without the settings and search path of their session.
    readySql = (await pinSearchPaths(target.superuser)) + (await suspendChecks(target.superuser));
    const readers = [source.superuser, source.agent];
    for (const reader of readers) {
      await reader.query(`BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET TRANSACTION SNAPSHOT '${snapshot}'`);
    }
    const verified = await verifyCopy(source, target, relations);
    for (const reader of readers) await reader.query('COMMIT');
    return verified;
  });
  await analyze(services, { owner: target.agent, superuser: target.superuser }, 'views');
  readySql += await subscribe(target, sender, slot);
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
  // A refresh shows through any snapshot, so the views are fingerprinted before they are read.
  const fingerprints = await takeFingerprints(source, relations);
  await copyViews(source, target, relations);
  await requireSameRelations(relations, target);
  await requireSameRows(source, target, relations);
  return { relations, schema: await fingerprintSchema(source.superuser), fingerprints };
}
