import { setMaxListeners } from 'node:events';
import type { Certificates } from '../certs/index.js';
import { ApiError } from '../shared/errors.js';
import type { Gateway } from '../shared/gateway.js';
import { PROCESS_NAME, type Runtime } from '../shared/runtime.js';
import { allEngines } from './engine.js';
import { createApp } from './http/app.js';
import { type Listener, listen } from './http/listen.js';
import { startJobs } from './jobs/runner.js';
import type { Services } from './services.js';
import { SUBJECTS } from './subjects.js';

export interface AdminOptions {
  gateway: Gateway;
  certificates: Certificates;
  operatorToken: string;
}

/** Registers a step of shutdown. Steps run last in, first out, also when start-up fails halfway. */
export type OnStop = (step: () => Promise<unknown> | unknown) => void;

export interface Admin {
  services: Services;
  /** Opens the admin port. Resolves to the function that closes it, letting running requests end. */
  listen(): Promise<() => Promise<void>>;
  /** Serves the same API in plain HTTP on a free loopback port, for this process's own calls. */
  listenPrivately(): Promise<Listener>;
}

export async function startAdmin(runtime: Runtime, options: AdminOptions, onStop: OnStop): Promise<Admin> {
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  const services: Services = {
    ...runtime,
    gateway: options.gateway,
    operatorToken: options.operatorToken,
    caPem: () => requireAuthority(options.certificates),
    signal: stopping.signal,
    checkpoint: () => stopping.signal.throwIfAborted(),
    applicationName: PROCESS_NAME,
  };
  onStop(() => {
    stopping.abort(new Error('This node is stopping.'));
    return Promise.all(allEngines().map(({ servers }) => servers.disconnect(services)));
  });
  for (const subject of SUBJECTS) {
    onStop(() => subject.stop?.(services));
    await subject.start?.(services);
  }
  const jobs = SUBJECTS.flatMap((subject) => subject.jobs ?? []);
  const sweeps = SUBJECTS.flatMap((subject) => subject.sweeps ?? []);
  onStop(await startJobs(services, jobs, sweeps));
  const app = createApp(services, SUBJECTS);
  const { config } = runtime;
  return {
    services,
    listen: async () => (await listen(app, config, options.certificates)).close,
    listenPrivately: () =>
      listen(app, { ...config, host: '127.0.0.1', adminPort: 0, adminTls: 'off' }, options.certificates),
  };
}

function requireAuthority(certificates: Certificates): string {
  const issuer = certificates.missingRoot();
  if (issuer === undefined) return certificates.caPem();
  throw new ApiError(
    'not_found',
    `The certificate chain lacks its root, "${issuer}", so no client could verify it; the operator must append that to the file of TENANTRY_TLS_CERT.`,
    { reason: 'root_certificate_missing', issuer },
  );
}
