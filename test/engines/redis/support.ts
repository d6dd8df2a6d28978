import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis, type RedisOptions } from 'ioredis';
import { superuserOf } from '../../../admin/engines/redis/keeper/process.js';
import { logIn } from '../../../admin/engines/redis/protocol/client.js';
import { openSocket } from '../../../shared/engines/redis/reach.js';
import { type Login, loginName, loginPassword } from '../../../shared/engines/redis/roles.js';
import { randomHex } from '../../../shared/secrets/tokens.js';
import { Vault } from '../../../shared/secrets/vault.js';
import type { Account } from '../../support/api.js';
import { programPath } from '../../support/programs.js';
import { atExit, reservePort, scratchFolder } from '../../support/scratch.js';
import type { TenantryNode } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';

/** A connected ioredis client that takes any certificate, and does not connect again. */
export async function connect(url: string, options: RedisOptions = {}) {
  const tls = url.startsWith('rediss:') ? { rejectUnauthorized: false } : undefined;
  const client = new Redis(url.replace('@localhost:', '@127.0.0.1:'), {
    tls,
    lazyConnect: true,
    retryStrategy: null,
    ...options,
  });
  await new Promise((resolve, reject) => client.on('error', reject).connect().then(resolve, reject)).catch((error) => {
    client.disconnect();
    throw error;
  });
  return client;
}

export async function using<Result>(url: string, work: (client: Redis) => Promise<Result>) {
  const client = await connect(url);
  return work(client).finally(() => client.disconnect());
}

/** One command, on a connection of its own. */
export const call = (url: string, name: string, ...args: (string | number | Buffer)[]): Promise<any> =>
  using(url, (client) => client.call(name, ...args));

/** A library with one function, of its own name unless another is given. */
export const library = (name: string, result = '1', fn = name) =>
  `#!lua name=${name}\nredis.register_function('${fn}', function(keys, args) return ${result} end)`;

export async function workspace(account: Account, name: string, mode = 'tenant'): Promise<string> {
  return (await account.post('/workspaces', { name, database: 'Redis', mode })).connection_string;
}

/** The catalog's rows for the database behind a name such as `shop__acme`. */
export async function placeOf(node: TenantryNode, routeName: string) {
  const [row] = await node.catalog(
    `SELECT d.name, d.sealed_secret, to_json(s) AS server FROM routes r
     JOIN databases d ON d.id = r.database_id JOIN servers s ON s.id = d.server_id WHERE r.name = $1`,
    [routeName],
  );
  const vault = new Vault(node.env.TENANTRY_MASTER_KEY!);
  const folder = join(node.dataDir, 'clusters', `redis-${row.server.id}`, 'data/databases', row.name);
  return {
    ...row,
    folder,
    secret: vault.decrypt(row.sealed_secret),
    password: vault.decrypt(row.server.sealed_password),
  };
}

/** One command past the proxy, on the process behind such a name. */
export async function callDirectly(
  node: TenantryNode,
  routeName: string,
  login: Login | 'superuser',
  ...command: (string | number)[]
): Promise<any> {
  const place = await placeOf(node, routeName);
  const { name, server, secret, password } = place;
  const superuser = server.address.keeper ? superuserOf(password, name) : { user: server.superuser, password };
  const credentials =
    login === 'superuser' ? superuser : { user: loginName(name, login), password: loginPassword(secret, login) };
  const client = await logIn(await openSocket(place), credentials);
  return client.call(...command).finally(() => client.socket.destroy());
}

/** A plain server that is fit to be registered, with a superuser URL. It is gone when the process exits. */
export async function startRedis(program: 'valkey' | 'redis7' | 'redis8' = 'valkey', settings = '') {
  const [folder, port, password] = [scratchFolder(), await reservePort(), randomHex(12)];
  const file = join(folder, 'server.conf');
  const usual = `bind 127.0.0.1\nport ${port}\nrequirepass ${password}\nappendonly yes\nrepl-diskless-sync-delay 0`;
  writeFileSync(file, `${usual}\npidfile server.pid\nset-proc-title no\n${settings}\n`);
  const url = `redis://:${password}@127.0.0.1:${port}`;
  const launch = () => spawn(programPath(program), [file], { cwd: folder, stdio: 'ignore', env: { LC_ALL: 'C' } });
  let child = launch();
  const answers = () => {
    child.unref();
    return until('the server answers', () => call(url, 'PING'));
  };
  atExit(() => child.kill('SIGKILL'));
  await answers();
  const runs = () => child.exitCode === null && !child.signalCode;
  return {
    url,
    port,
    folder,
    start() {
      if (!runs()) child = launch();
      return answers();
    },
    async stop(mode: 'fast' | 'immediate' = 'fast') {
      if (!runs()) return;
      child.ref();
      child.kill(mode === 'fast' ? 'SIGTERM' : 'SIGKILL');
      await once(child, 'exit');
    },
  };
}

/** A time by which a level 2 database's log has all that was written so far. Its keeper is its replica. */
export function loggedTime(url: string) {
  return using(url, async (client) => {
    await client.multi().set('logged', '').del('logged').exec();
    if ((await client.wait(1, 20_000)) < 1) throw new Error('The log did not get the write.');
    const time = Date.now() + 1;
    await until('that time has passed', () => Date.now() > time);
    return new Date(time).toISOString();
  });
}

/** Names what the node's keepers hold, and the catalog does not know. */
export async function leftovers(node: TenantryNode) {
  const known = (await node.catalog('SELECT name FROM databases')).map(({ name }) => name);
  const clusters = join(node.dataDir, 'clusters');
  return readdirSync(clusters)
    .filter((name) => name.startsWith('redis-'))
    .flatMap((server) => readdirSync(join(clusters, server, 'data/databases')))
    .flatMap((name) => (known.includes(name) ? [] : `Redis database ${name}`));
}
