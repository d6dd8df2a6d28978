/** Fills a lost database from the newest thing that holds it: its WAL archive, or else a dump. */
import { randomUUID } from 'node:crypto';
import type { BackupFile } from '../../../shared/catalog/tables/backups.js';
import { ProgramFailure } from '../../servers/client-program.js';
import type { PlacedDatabase } from '../../servers/connections.js';
import type { Services } from '../../services.js';
import { explain } from '../failure.js';
import { type Destination, restoreBeside } from '../replacement.js';
import { replayTo } from '../replay.js';
import { DamagedBackup, StoreFailure } from '../storage/object-store.js';
import { isSamePlace, type Store } from '../storage/store.js';
import type { Report } from './report.js';

export interface Refill {
  services: Services;
  store: Store;
  report: Report;
  routeId: string;
  /** Names the database to the operator. */
  label: string;
  destination: Destination;
}

export interface Filled {
  database: PlacedDatabase;
  /** It holds all that was committed before. */
  time: Date;
  position?: number;
}

type Dump = BackupFile & { time: Date };

/** The operator has not agreed to a loss, which the report names. */
export class LossRefused extends Error {}

/** Undefined if nothing holds it, and it may be made anew. */
export async function fillFromBackups(refill: Refill): Promise<Filled | undefined> {
  const dumps = await dumpsOf(refill);
  const replayed = await fromArchive(refill, dumps[0]?.time).catch((error: unknown) => {
    if (error instanceof StoreFailure && !(error instanceof DamagedBackup)) throw error;
    requireConsent(refill, `Its WAL archive cannot be used: ${explain(error)}`, 'its newest dump is used');
  });
  if (replayed) return replayed;
  for (const { key, sha256, family, time, position } of dumps) {
    try {
      const destination = { ...refill.destination, family: family ?? refill.destination.family };
      return {
        database: await restoreBeside(refill.services, destination, () => refill.store.read(key, sha256)),
        time,
        position,
      };
    } catch (error) {
      if (!(error instanceof DamagedBackup || error instanceof ProgramFailure)) throw error;
      requireConsent(refill, `${key} cannot be used: ${explain(error)}`, 'an earlier backup is used, if there is one');
    }
  }
  requireConsent(
    refill,
    dumps.length > 0 ? 'None of its backups can be used.' : 'It has no backup.',
    'it comes back without its rows',
  );
  return undefined;
}

function requireConsent({ report, label }: Refill, problem: string, remedy: string): void {
  if (!report.loses(`${label}: ${problem}`, remedy)) throw new LossRefused();
}

async function dumpsOf({ services, routeId, destination }: Refill): Promise<Dump[]> {
  const backups = await services.catalog
    .selectFrom('backups')
    .select(['files', 'taken_at'])
    .where('owner_id', '=', destination.owner_id)
    .$narrowType<{ taken_at: Date }>()
    .orderBy('taken_at', 'desc')
    .execute();
  return backups.flatMap(({ files, taken_at: time }) =>
    files.flatMap((file) => (file.route_id === routeId ? { ...file, time } : [])),
  );
}

/** Undefined unless the route's last database was in an archive that reaches past `dumpedAt`. */
async function fromArchive(
  { services, store, routeId, destination }: Refill,
  dumpedAt?: Date,
): Promise<Filled | undefined> {
  const last = await services.catalog
    .selectFrom('route_history as history')
    .innerJoin('wal_archives as archive', 'archive.server_id', 'history.server_id')
    .select(['archive.id', 'location', 'home_id', 'name', 'sealed_secret'])
    .where('route_id', '=', routeId)
    .where('tenant_id', '=', destination.owner_id)
    .where('complete_until', 'is not', null)
    .orderBy('since', 'desc')
    .orderBy('archive.created_at', 'desc')
    .executeTakeFirst();
  if (!last || destination.server.kind !== 'dedicated') return undefined;
  if (!isSamePlace(store.place, last)) throw new DamagedBackup('It is missing from the backup store.');
  let filled: Filled | undefined;
  await replayTo(services, { name: randomUUID(), archiveId: last.id }, async (past, end) => {
    const time = await past.lastCommit(last);
    // So that the tenant can be recovered to any time up to the loss.
    const reach = { next_segment: end, complete_until: new Date(time.getTime() - 1) };
    await services.catalog.updateTable('wal_archives').set(reach).where('id', '=', last.id).execute();
    if (dumpedAt && dumpedAt >= time) return;
    filled = { database: await restoreBeside(services, destination, () => past.dump(last)), time };
  });
  return filled;
}
