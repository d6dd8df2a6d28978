import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { postmastersIn, signal } from '../support/scratch.js';
import type { TenantryNode } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { freeMegabytes, type Installation } from './installation.js';
import { signalFamily } from './processes.js';
import type { Random } from './random.js';

const FAULTS_AT_ONCE = 2;
const BRIEF_MS = [200, 3_000] as const;
/** Long enough for the other nodes to take over the victim's jobs and its share of backends. */
const LONG_MS = [13_000, 16_000] as const;

interface Fault {
  name: string;
  /** Faults of one victim take turns. */
  victim: unknown;
  /** Does the harm, and mends it after `ms`. */
  strike(ms: number): Promise<unknown>;
}

function nodeFaults(installation: Installation, node: TenantryNode): Fault[] {
  const down = (how: 'SIGKILL' | 'SIGTERM') => async (ms: number) => {
    await installation.end(node, how);
    await sleep(ms);
    // It cannot start while the catalog is down; a supervisor would try again too.
    await until('the node starts', () => node.start().then(() => true));
  };
  const freeze = async (ms: number) => {
    signal(node.process.pid!, 'SIGSTOP');
    await sleep(ms);
    signal(node.process.pid!, 'SIGCONT');
  };
  const ways = { kill: down('SIGKILL'), restart: down('SIGTERM'), freeze };
  return Object.entries(ways).map(([way, strike]) => ({
    name: `${way} ${node.options.mode} node`,
    victim: node,
    strike,
  }));
}

const between = (harm: () => unknown, mend: () => unknown) => async (ms: number) => {
  await harm();
  await sleep(ms);
  await mend();
};

function otherServerFaults(server: Installation['otherServers'][number]): Fault[] {
  const send = (name: 'SIGSTOP' | 'SIGCONT') => () => server.processes().map((pid) => signal(pid, name));
  const ways = {
    kill: between(() => server.stop('immediate'), server.start),
    restart: between(server.stop, server.start),
    freeze: between(send('SIGSTOP'), send('SIGCONT')),
  };
  return Object.entries(ways).map(([way, strike]) => ({
    name: `${way} ${server.database} server`,
    victim: server,
    strike,
  }));
}

function serverFaults(server: Installation['servers'][number], kind: string): Fault[] {
  const send = (name: 'SIGKILL' | 'SIGSTOP' | 'SIGCONT') => {
    for (const pid of postmastersIn(server.cluster.folder)) signalFamily(pid, name);
  };
  const start = () => until('the server starts', server.start);
  const ways = {
    kill: between(() => send('SIGKILL'), start),
    restart: between(server.stop, start),
    freeze: between(
      () => send('SIGSTOP'),
      () => send('SIGCONT'),
    ),
    'cut connections to': between(server.cable.cut, server.cable.cut),
  };
  return Object.entries(ways).map(([way, strike]) => ({ name: `${way} ${kind}`, victim: server, strike }));
}

/** The node that runs a level 2 tenant's cluster must bring it back by itself. */
function clusterFault({ localServers }: Installation): Fault {
  const strike = async (ms: number) => {
    const clusters = localServers();
    if (clusters.length > 0) signalFamily(clusters[ms % clusters.length], 'SIGKILL');
    await sleep(ms);
    return clusters.length > 0;
  };
  return { name: 'kill dedicated cluster', victim: 'clusters', strike };
}

function storeFault({ store }: Installation): Fault {
  const ballast = `${store.folder}/ballast`;
  const strike = async (ms: number) => {
    const roomMb = freeMegabytes(store.folder) - store.keepFreeMb;
    execFileSync('fallocate', ['-l', `${Math.max(roomMb + Math.min(256, store.keepFreeMb >> 1), 1)}M`, ballast]);
    await sleep(2 * ms);
    rmSync(ballast);
  };
  return { name: 'fill backup store', victim: store, strike };
}

/** Strikes `count` times, and resolves, with all mended, to how often each kind of fault struck. */
export async function inflict(installation: Installation, count: number, random: Random, say: (line: string) => void) {
  const [catalog, ...tenantServers] = installation.servers;
  const faults = [
    ...[...installation.proxies, ...installation.admins].flatMap((node) => nodeFaults(installation, node)),
    ...serverFaults(catalog, 'catalog server'),
    ...tenantServers.flatMap((server) => serverFaults(server, 'tenant server')),
    ...installation.otherServers.flatMap(otherServerFaults),
    ...[1, 2].flatMap(() => [clusterFault(installation), storeFault(installation)]),
  ];
  const tally = new Map<string, number>();
  const underWay = new Map<unknown, Promise<void>>();
  for (let number = 1; number <= count; number++) {
    const { name, victim, strike } = random.pick(faults);
    const [least, most] = random.between(1, 12) === 1 ? LONG_MS : BRIEF_MS;
    const ms = random.between(least, most);
    await underWay.get(victim);
    while (underWay.size >= FAULTS_AT_ONCE) await Promise.race(underWay.values());
    // Jobs need a moment's peace now and then, or none would get far enough to be hurt late.
    await sleep(random.between(1, 5) === 1 ? 5_000 : random.between(0, 1_000));
    say(`fault ${number}: ${name}, ${ms} ms`);
    const mended = strike(ms).then((struck) => {
      if (struck !== false) tally.set(name, (tally.get(name) ?? 0) + 1);
      underWay.delete(victim);
    });
    underWay.set(victim, mended);
  }
  await Promise.all(underWay.values());
  return tally;
}
