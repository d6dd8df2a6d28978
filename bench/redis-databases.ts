/** What a process for each Redis database costs: waking one, moving one under writes, and keeping a thousand. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import pMap from 'p-map';
import { logIn } from '../admin/engines/redis/protocol/client.js';
import { dial, openSocket } from '../shared/engines/redis/reach.js';
import { loginName, loginPassword } from '../shared/engines/redis/roles.js';
import { call, placeOf, using, workspace } from '../test/engines/redis/support.js';
import { programPath } from '../test/support/programs.js';
import { keepersIn, reservePort, scratchFolder, valkeysIn } from '../test/support/scratch.js';
import { startTenantry } from '../test/support/tenantry.js';
import { until } from '../test/support/wait.js';
import { alternate, milliseconds, numberFlags, report, residentMegabytes } from './measure.js';

const { tenants, keys, clients, rounds, words } = numberFlags({ tenants: 1000, keys: 200_000, clients: 8, rounds: 7 });
const node = await startTenantry(undefined, { onDisk: true, env: { TENANTRY_REDIS_IDLE_SECONDS: '1' } });
const account = await node.signUp();
await workspace(account, 'shop');
const allAsleep = () => until('no process runs', () => valkeysIn(node.dataDir).length === 0, 120_000);

/** Both from nothing to the first reply, without the TLS and login of a client, which a running database costs too. */
async function wake() {
  await account.tenant('sleepy', 'shop');
  const place = await placeOf(node, 'shop__sleepy');
  const login = { user: loginName(place.name, 'read'), password: loginPassword(place.secret, 'read') };
  const address = { host: '127.0.0.1', port: await reservePort(), sslmode: 'disable' } as const;
  const ping = async (socket: Awaited<ReturnType<typeof dial>>, credentials: typeof login) => {
    await (await logIn(socket, credentials)).call('PING');
    socket.destroy();
  };
  const { bare, woken } = await alternate(rounds, {
    async bare() {
      const cwd = scratchFolder({ onDisk: true });
      await allAsleep();
      const start = performance.now();
      const args = ['--bind', address.host, '--port', String(address.port), '--appendonly', 'yes', '--save', ''];
      const server = spawn(programPath('valkey'), args, { cwd, stdio: 'ignore' });
      const answers = () =>
        dial(address).then(
          (socket) => ping(socket, { user: '', password: '' }).then(() => true),
          () => false,
        );
      while (!(await answers())) await sleep(1);
      const took = performance.now() - start;
      server.kill();
      await once(server, 'exit');
      return took;
    },
    woken: () => milliseconds(async () => ping(await openSocket(place), login)),
  });
  report('waking ÷ a bare start', woken / bare, { atMost: 2 }, `${woken.toFixed(1)} ms and ${bare.toFixed(1)} ms`);
}

async function move() {
  const { url } = await account.tenant('big', 'shop');
  const FILL =
    "for n = 1, ARGV[1] do redis.call('SET', 'key:' .. ARGV[2] .. ':' .. n, string.rep('x', 200), 'EX', 3600) end";
  for (let part = 0; part < 100; part++) await call(url, 'EVAL', FILL, 0, Math.ceil(keys / 100), part);
  let acknowledged = 0;
  for (const isolation_level of [2, 1]) {
    let [moving, longest] = [true, 0];
    const write = () =>
      using(url, async (client) => {
        for (; moving; acknowledged++, await sleep(2))
          longest = Math.max(await milliseconds(() => client.incr('count')), longest);
      });
    const writers = Array.from({ length: clients }, write);
    const took = await milliseconds(async () => {
      await account.patch('/tenants/big/isolation', { blueprint: 'shop', isolation_level });
      const { last_error } = await account.tenantBecomes('big', 'ready');
      if (last_error) throw new Error(last_error);
    });
    moving = false;
    await Promise.all(writers);
    const astray = Math.abs((await call(url, 'GET', 'count')) - acknowledged);
    report('writes lost or doubled', astray, { atMost: 0 }, `${acknowledged} acknowledged`);
    report(
      'longest wait, ms',
      longest,
      { atMost: 500 },
      `${keys} keys to level ${isolation_level} in ${(took / 1000).toFixed(1)} s`,
    );
  }
  await account.delete('/tenants/big?hard=true');
}

async function fleet() {
  const urls: string[] = [];
  const make = async (_: unknown, n: number) => {
    urls[n] = (await account.tenant(`t${n}`, 'shop')).url;
    await call(urls[n], 'SET', 'own', n, 'EX', 3600);
  };
  const making = await milliseconds(() => pMap(Array(tenants), make, { concurrency: 4 }));
  await allAsleep();
  const keeper = residentMegabytes(keepersIn(node.dataDir)[0]);
  console.log(
    `${tenants} tenants were made and written to in ${(making / 1000).toFixed(0)} s; idle, they cost a keeper of ${keeper.toFixed(0)} MB`,
  );
  const isOwn = (url: string, n: number) =>
    using(url, async (client) => (await client.get('own')) === String(n) && (await client.ttl('own')) > 0);
  const found = await pMap(urls, isOwn, { concurrency: 4 });
  report('tenants that woke without their key', found.filter((own) => !own).length, { atMost: 0 });
}

for (const part of [wake, move, fleet]) if (words.length === 0 || words.includes(part.name)) await part();
await node.stop();
