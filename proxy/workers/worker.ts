/** The program of a worker process. It ends with the main process, however that ends: `node:cluster` sees to it. */

import cluster from 'node:cluster';
import { messageOf } from '../../shared/errors.js';
import { createLog } from '../../shared/log.js';
import { closeRuntime, openRuntime } from '../../shared/runtime.js';
import type { NodeLink } from '../clients/node-link.js';
import type { Member } from '../coordinator.js';
import { openWirePorts } from '../ports.js';
import { ProxyProcess } from '../process.js';
import { type MainCalls, openChannel, type WorkerCalls } from './channel.js';

if (!cluster.worker) throw new Error('Only `startProxy` runs this program.');

/** Until the worker is up, there is nothing to serve and nothing to drain. */
const calls: WorkerCalls = {
  allot: () => {},
  cancel: async () => false,
  answer: async () => [],
  useCertificate: () => {},
  metrics: async () => [],
  ping: () => {},
  stop: () => process.exit(),
};
const main = openChannel<MainCalls, WorkerCalls>(cluster.worker, calls, ['claim', 'release', 'started']);

const node: NodeLink = {
  claim: (claims) => main.claim(claims),
  admit: (routeId, limit) => main.admit(routeId, limit),
  release: (routeId) => main.release(routeId),
  cancel: (key) => main.cancel(key).catch(() => {}),
  ask: (question) => main.ask(question).catch(() => []),
};

async function start(): Promise<void> {
  const { seed, certificate } = await main.orders();
  const runtime = await openRuntime(seed, await createLog(seed.config));
  const join = (member: Member): NodeLink => {
    Object.assign(calls, member);
    return node;
  };
  const proxy = new ProxyProcess(runtime, { alone: false, join });
  calls.metrics = () => runtime.metrics.getMetricsAsJSON();
  const ports = await openWirePorts(runtime, proxy, certificate);
  calls.useCertificate = ports.useCertificate;
  calls.stop = async () => {
    calls.stop = () => {};
    await Promise.all([ports.close(), proxy.stop()]);
    await closeRuntime(runtime);
    process.exit();
  };
}

// A terminal or a service manager signals every process of the group at once.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => calls.stop());
main.started(await start().then(() => null, messageOf));
