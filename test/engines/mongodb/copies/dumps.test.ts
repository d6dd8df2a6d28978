import { dirname } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { gunzipSync, gzipSync } from 'node:zlib';
import t from 'tap';
import { withRawSession } from '../../../../admin/engines/mongodb/dumps/raw-session.js';
import { mongodb } from '../../../../admin/engines/mongodb/index.js';
import { Follower } from '../../../../admin/engines/mongodb/replication/follower.js';
import type { Services } from '../../../../admin/services.js';
import { programPath } from '../../../../scripts/programs.js';
import { randomHex } from '../../../../shared/secrets/tokens.js';
import { Vault } from '../../../../shared/secrets/vault.js';
import { until } from '../../../support/wait.js';
import { connect, startMongo, withDb } from '../support.js';
import { addCorpus, changeCorpus, contentsOf, STANDALONE } from './corpus.js';

const { dumps, servers } = mongodb;
const parameters = { ttlMonitorSleepSecs: 1 };
const [seven, eight] = await Promise.all([
  startMongo({ bin: dirname(programPath('mongodb7')) }),
  startMongo({ parameters }),
]);
type Plain = typeof eight;
const services = { ...STANDALONE, vault: new Vault(randomHex(32)) } as Services;

function place(plain: Plain, name = `td_${randomHex(8)}`): any {
  const { address, user, password } = servers.parseUrl(plain.url);
  const server = {
    address,
    superuser: user,
    sealed_password: services.vault.encrypt(password),
    maintenance_database: 'admin',
  };
  return { name, server, url: plain.urlOf(name) };
}
const dumpOf = (database: any) => buffer(dumps.dump(services, database));
const restore = (database: any, dump: Buffer) => dumps.restore(services, database, Readable.from(dump));

function follow(from: Plain, to: Plain, name: string, work: (follower: Follower) => Promise<unknown>) {
  return withRawSession(services, servers.parseUrl(from.url), (source) =>
    withRawSession(services, servers.parseUrl(to.url), async (target) =>
      work(await Follower.start(source, target, name)),
    ),
  );
}

const [old, recent] = [place(seven), place(eight)];
await Promise.all([addCorpus(old.url), addCorpus(recent.url, { large: true })]);

t.test('the corpus comes back byte for byte under another name, and any difference is found', async (t) => {
  for (const [source, copy] of [
    [old, place(seven)],
    [recent, place(eight)],
    [old, place(eight)],
  ]) {
    const dump = await dumpOf(source);
    await restore(copy, dump);
    t.strictSame(await contentsOf(copy.url), await contentsOf(source.url));
    const after = async (command: object) => {
      await withDb(copy.url, (db) => db.command(command));
      return dumps.findDifference(services, copy, Readable.from(dump));
    };
    t.equal(await after({ ping: 1 }), undefined);
    if (source === recent) continue;
    t.match(await after({ create: 'zzz' }), /"zzz" too/);
    t.match(
      await after({ update: 'types', updates: [{ q: { _id: 0 }, u: { $set: { 'integers.1': 1 } } }] }),
      /"types" has other doc/,
    );
    t.match(await after({ dropIndexes: 'readings', index: 'value_1' }), /"readings" has other options or indexes/);
    t.match(await after({ drop: 'empty' }), /"empty" is missing/);
    t.match(await after({ delete: 'log', deletes: [{ q: {}, limit: 1 }] }), /"log" has 2 documents, not 3/);
  }
});

t.test('a dump that is cut short, or of a newer format, is refused', async (t) => {
  const frames = gunzipSync(await dumpOf(old));
  await t.rejects(restore(place(eight), gzipSync(frames.subarray(0, -1))), /ends early/);
  frames[frames.indexOf('format') + 'format\0'.length]++;
  await t.rejects(restore(place(eight), gzipSync(frames)), /newer Tenantry/);
});

t.test('a dump is of one moment, under transactions that span collections', async (t) => {
  const bank = place(eight);
  const client = await connect(bank.url);
  t.teardown(() => client.close());
  const names = ['a', 'm', 'z'];
  for (const name of names) await client.db().collection(name).insertOne({ n: 0 });
  let [commits, stopped] = [0, false];
  const writing = client.withSession(async (session) => {
    for (; !stopped; commits++) {
      await session.withTransaction(async () => {
        for (const name of names)
          await client
            .db()
            .collection(name)
            .updateOne({}, { $inc: { n: 1 } }, { session });
      });
    }
  });
  const counts = new Set();
  for (let round = 0; round < 3; round++) {
    const [copy, before] = [place(eight), commits];
    await until('it commits', () => commits > before + 1);
    await dumps.copy(services, bank, copy);
    const seen = await withDb(copy.url, (db) => Promise.all(names.map((name) => db.collection(name).distinct('n'))));
    t.same(seen, Array(3).fill(seen[0]));
    counts.add(seen[0][0]);
  }
  stopped = true;
  await writing;
  t.equal(counts.size, 3);
});

t.test('a copy follows every kind of entry from 7 to 8, and expires nothing by its own clock', async (t) => {
  const people = (url: string, work: (people: any) => Promise<any>) =>
    withDb(url, (db) => work(db.collection('naïve people')));
  const copy = eight.urlOf(old.name);
  await withDb(seven.urlOf('admin'), (admin) => admin.command({ setParameter: 1, ttlMonitorEnabled: false }));
  await people(old.url, (all) => all.insertOne({ _id: 'renewed', mail: 'r', seen: new Date(Date.now() - 86_400_000) }));
  await follow(seven, eight, old.name, async (follower) => {
    const passes = () => withDb(copy, async (db) => (await db.admin().serverStatus()).metrics.ttl.passes);
    const before = await passes();
    await changeCorpus(old.url);
    // It takes several entries.
    await withDb(old.url, (db) =>
      db.client.withSession((session) =>
        session.withTransaction(async () => {
          for (const size of [(16 << 20) - 50, 1 << 20])
            await db.collection('many').insertOne({ text: 'x'.repeat(size) }, { session });
        }),
      ),
    );
    await withDb(seven.urlOf(`${old.name}2`), (db) => db.collection('neighbour').insertOne({}));
    await until('the target has looked for what has expired', async () => (await passes()) > before + 1);
    await people(old.url, (all) => all.updateOne({ _id: 'renewed' }, { $set: { seen: new Date() } }));
    await follower.complete();
  });
  t.strictSame(await contentsOf(copy), await contentsOf(old.url));
  t.same(await contentsOf(eight.urlOf(`${old.name}2`)), {});
  await t.rejects(
    follow(eight, seven, recent.name, async () => {}),
    /MongoDB 7 cannot read the time series "readings"/,
  );
});

t.test('a copy that has drifted from its source does not take over', async (t) => {
  const add = (plain: Plain, _id: any) =>
    withDb(plain.urlOf('drifting'), (db) => db.collection('notes').insertOne({ _id }));
  await add(eight, 1);
  await follow(eight, seven, 'drifting', async (follower) => {
    await Promise.all([add(eight, 2), add(seven, 3)]);
    await t.rejects(follower.complete(), /differs from the database: collection "notes" has 3 documents, not 2/);
  });
});
