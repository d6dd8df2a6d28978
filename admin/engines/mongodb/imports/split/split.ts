import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { encode, fieldsOf } from '../../../../../shared/engines/mongodb/bson.js';
import { ApiError } from '../../../../../shared/errors.js';
import type { FillTenant, Findings, Split, Survey } from '../../../../engine/imports.js';
import { type Plan, type PlannedTable, planSplit } from '../../../../imports/split/plan.js';
import { type Pile, Spool } from '../../../../imports/split/spool.js';
import { findingOf, requireFewTenants, SAMPLE_ROWS } from '../../../../imports/split/survey.js';
import type { Services } from '../../../../services.js';
import { decode } from '../../language/script.js';
import { type Collection, listCollections } from '../../schema/shape.js';
import { withDatabase } from '../../servers/connections.js';
import type { MongoSource } from '../login.js';
import { type Source, withSourceDatabase } from '../source.js';
import { fillTenant, type Load } from './fill.js';
import { ownerAmong, textOf, withOwners } from './ownership.js';
import { all, readStructure } from './structure.js';

interface Reading {
  source: Source;
  collections: Collection[];
  plan: Plan;
  spool: Spool;
}

export async function withSource<Result>(
  services: Services,
  { login, split, target }: { login: MongoSource; split: Split; target?: PlacedDatabase },
  work: (survey: () => Promise<Survey>) => Promise<Result>,
): Promise<Result> {
  if (!/^[^$.\0]+(\.[^$.\0]+)*$/.test(split.routing_field)) {
    throw new ApiError('bad_request', 'routing_field: must be the name of a field, such as tenant_id or account.id.');
  }
  const targets = target && (await withDatabase(services, target, 'owner', (db) => listCollections(db)));
  return withSourceDatabase(services, login, async (source) => {
    const collections = (await source.collections()).filter(({ type }) => type !== 'view');
    const { tables: found, routingPaths } = await readStructure(source, collections, split.routing_field);
    const isTarget = ({ name }: { name: string }): boolean =>
      targets?.some((each) => each.name === name && each.type !== 'view') ?? true;
    const plan = planSplit(found, split, found.filter(isTarget));
    for (const table of plan.tables) table.routingColumn = routingPaths.get(table.name) ?? table.routingColumn;
    const spool = await Spool.open(services.config.dataDir);
    return work(() => survey(services, { source, collections, plan, spool })).finally(() => spool.close());
  });
}

async function survey(services: Services, reading: Reading): Promise<Survey> {
  const findings: Findings = { tables: [], orphans: [], orphan_rows: 0, warnings: warningsOf(reading) };
  const rows = new Map<string, number>();
  for (const table of reading.plan.tables) {
    findings.tables.push(findingOf(table, table.leftOut ? null : await count(reading, table, rows, findings)));
  }
  return { findings, rows, startCopy: (values) => startCopy(services, reading, new Set(values)) };
}

function warningsOf({ source, collections, plan }: Reading): string[] {
  const shared = plan.tables
    .filter(({ routing, leftOut }) => routing === 'reference' && !leftOut)
    .map(({ name }) => name);
  const toAll = `Every tenant gets all of ${shared.join(', ')}, where no field was found that leads to a tenant; exclude any that is not for all.`;
  return [...plan.warnings, ...(shared[0] ? [toAll] : []), ...source.snapshotWarnings(collections)];
}

/** Adds a collection's documents to each tenant's count, and resolves to how many it has. */
async function count(
  reading: Reading,
  table: PlannedTable,
  rows: Map<string, number>,
  findings: Findings,
): Promise<number> {
  const collection = collectionOf(reading, table);
  if (table.routing === 'reference')
    return Number((await all(reading.source, collection, [{ $count: 'count' }]))[0]?.count ?? 0);
  const sample = {
    $firstN: { input: { $cond: [{ $eq: [{ $size: '$owners' }, 1] }, null, '$document._id'] }, n: SAMPLE_ROWS },
  };
  const groups = [...withOwners(table), { $group: { _id: { $slice: ['$owners', 2] }, count: { $sum: 1 }, sample } }];
  let total = 0;
  for await (const bytes of reading.source.documents(collection, groups)) {
    const group = decode(bytes);
    const [owner, documents] = [ownerAmong(group._id), Number(group.count)];
    total += documents;
    if ('value' in owner) {
      rows.set(owner.value, (rows.get(owner.value) ?? 0) + documents);
      requireFewTenants(rows.size, owner.value);
      continue;
    }
    let orphan = findings.orphans.find((each) => each.table === table.name && each.reason === owner.reason);
    if (!orphan) {
      orphan = { table: table.name, rows: 0, reason: owner.reason, sample: [] };
      findings.orphans.push(orphan);
    }
    orphan.rows += documents;
    orphan.sample = [...orphan.sample, ...group.sample.map((id: unknown) => ({ _id: textOf(id).slice(0, 200) }))].slice(
      0,
      SAMPLE_ROWS,
    );
    findings.orphan_rows += documents;
  }
  return total;
}

/** A snapshot lasts only minutes, so it is taken now, and read to a file before any tenant is filled. */
async function startCopy(services: Services, reading: Reading, wanted: Set<string>): Promise<FillTenant> {
  const { source, spool, plan } = reading;
  await source.takeSnapshot(reading.collections);
  const loads: ((value: string) => Load)[] = [];
  for (const table of plan.tables.filter(({ leftOut }) => !leftOut)) {
    const isShared = table.routing === 'reference';
    const piles = new Map<string, Pile & { count: number }>();
    for await (const bytes of source.documents(collectionOf(reading, table), isShared ? [] : withOwners(table))) {
      const { value, document } = isShared ? { value: '', document: Buffer.from(bytes) } : unwrap(Buffer.from(bytes));
      if (value === undefined || !(isShared || wanted.has(value))) continue;
      const pile = piles.get(value) ?? { spans: [], count: 0 };
      piles.set(value, pile);
      pile.count++;
      await spool.add(pile, document.toString('base64'));
    }
    await spool.flush();
    loads.push((value) => {
      const pile = piles.get(isShared ? '' : value) ?? { spans: [], count: 0 };
      return { collection: table.name, isShared, count: pile.count, batches: () => documentsIn(spool, pile) };
    });
  }
  return (value, database, commit) =>
    fillTenant(
      services,
      database,
      loads.map((loadOf) => loadOf(value)),
      commit,
    );
}

function unwrap(wrapped: Buffer): { value?: string; document: Buffer } {
  const fields = fieldsOf(wrapped);
  const { owners } = decode(encode({ owners: fields.get('owners') }));
  return { ...ownerAmong(owners), document: fields.get('document')?.value as Buffer };
}

async function* documentsIn(spool: Spool, pile: Pile): AsyncGenerator<Buffer[]> {
  for await (const batch of spool.batches(pile)) yield batch.split(',').map((text) => Buffer.from(text, 'base64'));
}

function collectionOf({ collections }: Reading, table: PlannedTable): Collection {
  return collections.find(({ name }) => name === table.name) as Collection;
}
