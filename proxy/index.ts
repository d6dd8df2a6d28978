import type { Certificates } from '../certs/index.js';
import type { Gateway } from '../shared/gateway.js';
import type { Runtime } from '../shared/runtime.js';
import { Coordinator } from './coordinator.js';
import { ENGINES, engineOf } from './engines/index.js';
import { createGateway } from './gateway.js';
import type { ServerCertificate } from './login/tls.js';
import { openWirePorts, type WirePorts } from './ports.js';
import { ProxyProcess } from './process.js';
import { Supervisor } from './workers/supervisor.js';

export interface RunningProxy {
  gateway: Gateway;
  /** Stops accepting, lets open transactions end for a bounded time, then closes. */
  stop(): Promise<void>;
}

/** Starts the data plane. Without `listen` it opens no wire port, and serves only the gateway. */
export async function startProxy(
  runtime: Runtime,
  { certificates, listen }: { certificates: Certificates; listen: boolean },
): Promise<RunningProxy> {
  const alone = !listen || runtime.config.workers === 1;
  const coordinator = new Coordinator(runtime, (server, ...which) =>
    engineOf(server).endBackends(runtime, server, ...which),
  );
  const proxy = new ProxyProcess(runtime, { alone, join: (member) => coordinator.join(member) });
  const certificate = (): ServerCertificate => ({
    ...certificates.pair(),
    channelBinding: certificates.channelBinding(),
  });
  const stopWatches: (() => void)[] = [];
  let ports: WirePorts | undefined;

  async function startWorkers(): Promise<WirePorts> {
    const supervisor = new Supervisor(runtime, coordinator, certificate());
    await supervisor.start();
    runtime.metrics.include(() => supervisor.metrics());
    return supervisor;
  }

  async function stop(): Promise<void> {
    await Promise.all([ports?.close(), proxy.stop()]);
    for (const stopWatch of stopWatches) stopWatch();
    await coordinator.close();
  }

  try {
    for (const { watchServers } of ENGINES) {
      if (watchServers) stopWatches.push(await watchServers(runtime, (eviction) => coordinator.askHere(eviction)));
    }
    if (listen) ports = await (alone ? openWirePorts(runtime, proxy, certificate()) : startWorkers());
  } catch (error) {
    await stop();
    throw error;
  }
  certificates.onReload(() => ports?.useCertificate(certificate()));
  return { gateway: createGateway(proxy, runtime.changes), stop };
}
