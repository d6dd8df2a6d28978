/**
 * Exchanges what two databases of a server hold. One RENAME TABLE moves all tables, and with them a table of the journal,
 * whose name so tells on which side they are. Views, routines and triggers cannot move, and are made again from the journal.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { account } from '../../../../shared/engines/mysql/roles.js';
import type { Exchange } from '../../../engine/exchange.js';
import { journalName } from '../../../servers/public-names.js';
import { findDatabase } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { withEngineErrors } from '../errors.js';
import { quoteName } from '../quote.js';
import { loginOf } from '../servers/connections.js';
import { readDefinitions, readPrograms, type StoredProgram } from './definitions.js';
import { hasJournal } from './journal.js';
import { dropPrograms, setPrograms } from './programs.js';
import { type RawSession, toRaw, withRawSession } from './raw-session.js';

/** A backup that is under way holds the tables. */
const LOCK_PATIENCE = 'SET lock_wait_timeout = 60';
const POLL_MS = 50;

interface Side {
  id: string;
  collation: string;
  tables: string[];
  programs: StoredProgram[];
}

/** What each held at first. */
interface Journal {
  live: Side;
  other: Side;
}

type State = 'as_found' | 'exchanged';

export const exchange: Exchange = withEngineErrors<Exchange>({
  begin: (services, live, other) =>
    withJournalLock(services, live, async (superuser, place) => {
      const journal = {
        live: await readSide(services, live),
        other: await readSide(services, other),
      };
      await superuser.run(`CREATE DATABASE ${place}`);
      await superuser.run(`CREATE TABLE ${place}.as_found (PRIMARY KEY (id)) ENGINE=InnoDB
        SELECT 1 AS id, x'${Buffer.from(JSON.stringify(journal), 'latin1').toString('hex')}' AS journal`);
      return arrange(services, superuser, { live, other }, journal, { from: 'as_found', to: 'exchanged' });
    }),

  settle: (services, live) =>
    withJournalLock(services, live, async (superuser, place) => {
      if (!(await hasJournal(superuser))) return;
      const [state] = (await superuser.row(`SHOW TABLES FROM ${place}`)) as [State?];
      const [text] = state ? await superuser.row(`SELECT journal FROM ${place}.${state}`) : [];
      const journal: Journal | undefined = text ? JSON.parse(text) : undefined;
      // Once the catalog has switched, the name belongs to the other row.
      if (state && journal?.live.id === live.id) {
        const other = await findDatabase(services.catalog, journal.other.id);
        if (!other) throw new Error('The database that holds the tables from before the restore is gone.');
        await arrange(services, superuser, { live, other }, journal, { from: state, to: 'as_found' });
      } else if (journal) {
        const { programs, collation } = journal.other;
        await asOwner(services, live, (owner) => setPrograms(owner, programs, collation));
      }
      await superuser.run(`DROP DATABASE ${place}`);
    }),
});

/** Waits for a statement that a killed node has left running. */
function withJournalLock<Result>(
  services: Services,
  live: PlacedDatabase,
  work: (superuser: RawSession, place: string) => Promise<Result>,
): Promise<Result> {
  const place = journalName(live.name);
  return withRawSession(services, loginOf(services, live, 'superuser'), async (superuser) => {
    while ((await superuser.row(`SELECT GET_LOCK('${place}', 0)`))[0] !== '1') await sleep(POLL_MS);
    await superuser.run(LOCK_PATIENCE);
    return work(superuser, place);
  });
}

async function readSide(services: Services, database: PlacedDatabase): Promise<Side> {
  const { tables, ...rest } = await withRawSession(services, loginOf(services, database, 'superuser'), readDefinitions);
  return { id: database.id, tables: tables.map(({ name }) => name), ...rest };
}

function asOwner<Result>(
  services: Services,
  database: PlacedDatabase,
  work: (owner: RawSession) => Promise<Result>,
): Promise<Result> {
  return withRawSession(services, loginOf(services, database, 'owner'), async (owner) => {
    await owner.run(LOCK_PATIENCE);
    return work(owner);
  });
}

/** A view that no longer works could not be made again. So the live side keeps its views until the swap is certain. */
function withViewsOf({ programs }: Side, wanted: Side): Side {
  const taken = [...wanted.tables, ...wanted.programs.flatMap(({ kind, name }) => (kind === 'VIEW' ? name : []))];
  const kept = programs.filter(({ kind, name }) => kind === 'VIEW' && !taken.includes(name));
  return { ...wanted, programs: [...wanted.programs, ...kept] };
}

/** Safe to repeat from any point. Resolves to a sentence for each view that could not be made. */
async function arrange(
  services: Services,
  superuser: RawSession,
  { live, other }: Record<keyof Journal, PlacedDatabase>,
  journal: Journal,
  { from, to }: { from: State; to: State },
): Promise<string[]> {
  // A branch's fence takes in its owner. Its route is still held.
  if (live.kind !== 'tenant') await superuser.run(`ALTER USER ${account(live.name, 'owner')} ACCOUNT UNLOCK`);
  const [here, there] =
    to === 'as_found' ? [journal.live, journal.other] : [withViewsOf(journal.live, journal.other), journal.live];
  const onBothSides = async <Result>(work: (owner: RawSession, wanted: Side) => Promise<Result>): Promise<Result[]> => [
    await asOwner(services, live, (owner) => work(owner, here)),
    await asOwner(services, other, (owner) => work(owner, there)),
  ];
  if (from !== to) {
    await onBothSides(async (owner, { tables }) => {
      const inTheWay = ({ kind, name }: StoredProgram): boolean =>
        kind === 'TRIGGER' || (kind === 'VIEW' && tables.includes(name));
      await dropPrograms(owner, (await readPrograms(owner)).filter(inTheWay));
    });
    // By way of the journal's database, since no two constraints of a database may share a name.
    const place = journalName(live.name);
    const renames = [
      `${place}.${from} TO ${place}.${quoteName(`${place}_`)}`,
      ...moves(there.tables, live.name, place),
      ...moves(here.tables, other.name, live.name),
      ...moves(there.tables, place, other.name),
      `${place}.${quoteName(`${place}_`)} TO ${place}.${to}`,
    ];
    await superuser.run(`RENAME TABLE ${renames}`);
  }
  const [lost = [], lostThere = []] = await onBothSides((owner, { programs, collation }) =>
    setPrograms(owner, programs, collation),
  );
  return [...lost, ...lostThere.map((sentence) => `Of what was replaced: ${sentence}`)];
}

function moves(tables: string[], from: string, to: string): string[] {
  return tables.map((table) =>
    [from, to].map((database) => `${quoteName(toRaw(database))}.${quoteName(table)}`).join(' TO '),
  );
}
