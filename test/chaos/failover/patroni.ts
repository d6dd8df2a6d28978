/** Real Patroni clusters of two, with synchronous replication, and the etcd through which they elect. */
import { spawn } from 'node:child_process';
import { openSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { makeClusterFolder, openClusterHost } from '../../../admin/servers/cluster-host.js';
import { readConfig } from '../../../shared/config/config.js';
import { listPrograms } from '../../../shared/engines/postgres/programs.js';
import { randomHex } from '../../../shared/secrets/tokens.js';
import { query } from '../../support/postgres.js';
import { programPath } from '../../support/programs.js';
import { atExit, postmastersIn, reservePort, scratchFolder, signal } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { family } from '../processes.js';

export type PatroniCluster = Awaited<ReturnType<typeof startPatroni>>;

/** In a folder of its own, as the user who runs database servers. It is killed at exit. */
async function startService(program: string, argumentsFor: (folder: string) => string[]) {
  const host = await openClusterHost(readConfig({ TENANTRY_DATA_DIR: scratchFolder() }), randomHex(8));
  const folder = join(host.folder, program);
  await makeClusterFolder(host, folder);
  const logFile = join(folder, 'output.log');
  const log = openSync(logFile, 'a');
  const env = { PATH: '/usr/bin:/bin', HOME: folder };
  const child = spawn(programPath(program), argumentsFor(folder), {
    ...host.user,
    cwd: folder,
    env,
    stdio: ['ignore', log, log],
  });
  atExit(() => child.kill('SIGKILL'));
  return { folder, logFile, pid: child.pid! };
}

/** Resolves to its address. */
export async function startEtcd() {
  const [client, peer] = [`127.0.0.1:${await reservePort()}`, `http://127.0.0.1:${await reservePort()}`];
  await startService('etcd', (folder) => [
    `--data-dir=${folder}/data`,
    `--listen-client-urls=http://${client}`,
    `--advertise-client-urls=http://${client}`,
    `--listen-peer-urls=${peer}`,
    `--initial-advertise-peer-urls=${peer}`,
    `--initial-cluster=default=${peer}`,
  ]);
  await until('etcd answers', async () => (await fetch(`http://${client}/health`)).ok);
  return client;
}

/** What the manual asks for, with a shorter wait for a lost leader. */
const SHARED_SETTINGS = {
  ttl: 10,
  loop_wait: 1,
  retry_timeout: 4,
  synchronous_mode: true,
  ignore_slots: [
    { name: 'tenantry_archive', type: 'physical' },
    { type: 'logical', plugin: 'pgoutput' },
  ],
  postgresql: { parameters: { wal_level: 'logical', max_connections: 200 } },
};

async function startMember(etcd: string, scope: string, password: string) {
  const [port, api] = [await reservePort(), `127.0.0.1:${await reservePort()}`];
  const listen = `127.0.0.1:${port}`;
  const service = await startService('patroni', (folder) => {
    const settings = {
      scope,
      name: `${scope}_${port}`,
      etcd3: { host: etcd },
      restapi: { listen: api, connect_address: api },
      watchdog: { mode: 'off' },
      bootstrap: {
        dcs: SHARED_SETTINGS,
        initdb: ['no-sync', { encoding: 'UTF8' }, { locale: 'C.UTF-8' }, { 'wal-segsize': '1' }],
      },
      postgresql: {
        listen,
        connect_address: listen,
        data_dir: join(folder, 'data'),
        bin_dir: listPrograms(dirname(programPath('postgresql15')))[0].folder,
        pgpass: join(folder, 'pgpass'),
        authentication: {
          superuser: { username: 'tenantry', password },
          replication: { username: 'copier', password },
        },
        basebackup: { checkpoint: 'fast' },
        parameters: { unix_socket_directories: folder },
        pg_hba: ['all', 'replication'].map((database) => `host ${database} all 127.0.0.1/32 scram-sha-256`),
      },
    };
    writeFileSync(join(folder, 'patroni.yml'), JSON.stringify(settings));
    return [join(folder, 'patroni.yml')];
  });
  return {
    listen,
    logFile: service.logFile,
    url: `postgresql://tenantry:${password}@${listen}/postgres`,
    /** Patroni and PostgreSQL at once, as when their machine fails. Frozen, they close no connection. */
    fail(how: 'SIGKILL' | 'SIGSTOP') {
      const pids = [service.pid, ...postmastersIn(service.folder)].flatMap(family).map(({ pid }) => pid);
      for (const pid of pids) signal(pid, 'SIGSTOP');
      for (const pid of pids) signal(pid, how);
      if (how === 'SIGSTOP') atExit(() => pids.map((pid) => signal(pid, 'SIGKILL')));
    },
  };
}

export async function startPatroni(etcd: string, scope: string) {
  const password = randomHex(12);
  const members = [await startMember(etcd, scope, password), await startMember(etcd, scope, password)];
  const inSync = "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'";
  const primary = await until(`${scope} has a synchronous standby`, () =>
    Promise.any(members.map(async (member) => ((await query(member.url, inSync))[0] ? member : Promise.reject()))),
  );
  const standby = members.find((member) => member !== primary)!;
  return { primary, standby, url: `postgresql://tenantry:${password}@${standby.listen},${primary.listen}/postgres` };
}
