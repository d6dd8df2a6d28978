/** A move copies a snapshot, checks the copy, and then follows the binary log. It changes nothing on the source. */
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { account, loginName } from '../../../../shared/engines/mysql/roles.js';
import type { Replica, Replication } from '../../../engine/replication.js';
import { PermanentFailure } from '../../../jobs/job.js';
import type { Services } from '../../../services.js';
import { whileTargetAnswers } from '../../../tenants/moves/watch-target.js';
import { type Position, readPosition } from '../binlog/stream.js';
import { readCounters } from '../dumps/definitions.js';
import type { Contents } from '../dumps/format.js';
import { type RawSession, withRawSession } from '../dumps/raw-session.js';
import { compareWith, fill } from '../dumps/restore.js';
import { compareDigests, digestOf } from '../dumps/rows.js';
import { Snapshot } from '../dumps/snapshot.js';
import { withEngineErrors } from '../errors.js';
import { quoteName } from '../quote.js';
import { connectDatabase, cut, loginOf, queryServer } from '../servers/connections.js';
import { Follower } from './follower.js';
import { beginSnapshot } from './start.js';
import { endAbandonedTransactions, hasLongTransaction } from './transactions.js';

/** How much of the tables that were written meanwhile is compared again, while clients wait. */
const COMPARED_BYTES = 256 << 10;
const COMPARED_TABLES = 20;

const UNVERSIONED = `SELECT TABLE_NAME AS name, ENGINE AS engine FROM information_schema.TABLES
  WHERE TABLE_SCHEMA = ? AND ENGINE <> 'InnoDB' ORDER BY 1`;

export const replication: Replication = withEngineErrors<Replication>({
  async pauseWarnings(services, source): Promise<string[]> {
    const tables = await queryServer<{ name: string; engine: string }>(services, source.server, UNVERSIONED, [
      source.name,
    ]);
    return tables.map(
      ({ name, engine }) => `Table ${quoteName(name)} is ${engine}, so writes to it wait while it is copied.`,
    );
  },

  async withReplica(services, move, { from, to }, work): Promise<void> {
    const watcher = await connectDatabase(services, to, 'superuser');
    await whileTargetAnswers(
      services,
      () => watcher.ping(),
      async (watched) => {
        const copied = await copySnapshot(watched, move.route_id, from, to);
        await withRawSession(watched, loginOf(watched, from, 'superuser'), (source) =>
          withRawSession(watched, loginOf(watched, to, 'superuser'), async (target) =>
            work(watched, await asReplica(watched, from, { source, target }, copied)),
          ),
        );
      },
    ).finally(() => cut(watcher));
  },

  // Following holds nothing but connections.
  releaseSource: async () => {},
  releaseTarget: async () => {},
});

interface Copied {
  contents: Contents;
  position: Position;
}

interface Sides {
  source: RawSession;
  target: RawSession;
}

async function copySnapshot(
  services: Services,
  routeId: string,
  from: PlacedDatabase,
  to: PlacedDatabase,
): Promise<Copied> {
  const snapshot = await Snapshot.open(services, loginOf(services, from, 'superuser'));
  try {
    const position = await beginSnapshot(services, routeId, from, snapshot);
    const contents = await snapshot.read();
    const [broken] = await fill(services, loginOf(services, to, 'owner'), contents);
    if (broken) throw new PermanentFailure(`${broken} Mend or drop it, and move again.`);
    await snapshot.close();
    requireSame(await compareWith(services, loginOf(services, to, 'superuser'), contents));
    return { contents, position };
  } finally {
    await snapshot.close();
  }
}

async function asReplica(
  services: Services,
  from: PlacedDatabase,
  sides: Sides,
  { contents, position }: Copied,
): Promise<Replica> {
  const { source, target } = sides;
  const [maxPacket] = await target.row('SELECT @@max_allowed_packet');
  const follower = new Follower(services, from, target, Number(maxPacket), position);
  const catchUp = async (): Promise<number> => {
    const start = performance.now();
    await follower.followTo(await readPosition(source.connection));
    return performance.now() - start;
  };
  return {
    catchUp,
    hasLongTransaction: () => hasLongTransaction(services, from),
    endAbandonedTransactions: (silentMs) => endAbandonedTransactions(services, from, silentMs),
    async complete(): Promise<boolean> {
      if (!(await fenceOwner(source, from))) return false;
      await catchUp();
      await carryCounters(sides);
      await compareWritten(sides, contents, follower.written);
      return true;
    },
  };
}

/** A tenant's fence leaves its owner to the control plane. One session of the owner's is the move's own, for the schema lock. */
async function fenceOwner(source: RawSession, { name, kind }: PlacedDatabase): Promise<boolean> {
  if (kind !== 'tenant') return true;
  await source.run(`ALTER USER ${account(name, 'owner')} ACCOUNT LOCK`);
  const sessions = await source.rows(
    `SELECT 1 FROM information_schema.PROCESSLIST WHERE USER = '${loginName(name, 'owner')}'`,
  );
  return sessions.length <= 1;
}

/** An insert that was rolled back has moved its counter, and is not in the log. */
async function carryCounters({ source, target }: Sides): Promise<void> {
  const [wanted, present] = await Promise.all([readCounters(source), readCounters(target)]);
  for (const [table, next] of wanted) {
    if (BigInt(next) > BigInt(present.get(table) ?? 1))
      await target.run(`ALTER TABLE ${quoteName(table)} AUTO_INCREMENT = ${next}`);
  }
}

async function compareWritten(
  { source, target }: Sides,
  { header, digests }: Contents,
  written: Map<string, number>,
): Promise<void> {
  const sized = header.tables.map((table, index) => ({
    table,
    bytes: (digests[index]?.bytes ?? 0) + (written.get(table.name) ?? 0),
  }));
  const smallest = sized.filter(({ table }) => written.has(table.name)).sort((a, b) => a.bytes - b.bytes);
  let room = COMPARED_BYTES;
  for (const { table, bytes } of smallest.slice(0, COMPARED_TABLES)) {
    room -= bytes;
    if (room < 0) return;
    requireSame(compareDigests(table, ...(await Promise.all([digestOf(source, table), digestOf(target, table)]))));
  }
}

function requireSame(difference: string | undefined): void {
  if (difference) throw new PermanentFailure(`The copy differs from the database: ${difference}.`);
}
