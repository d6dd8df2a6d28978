import { basename, dirname } from 'node:path';
import { type PeerCertificate, rootCertificates, type TLSSocket } from 'node:tls';
import type { Config } from '../../../shared/config/config.js';
import { REDIS } from '../../../shared/engines/redis/descriptor.js';
import { findProgram, REDIS_PACKAGES } from '../../../shared/engines/redis/programs.js';
import { type EngineTools, PROBE_PATIENCE_MS, runAttached } from '../../engine.js';
import { CommandError, EXIT } from '../../exit.js';

export const redis: EngineTools = {
  descriptor: REDIS,
  packages: REDIS_PACKAGES,
  binSetting: 'redisBin',
  checkPrograms,
  runShell,
  probe,
};

function checkPrograms({ redisBin }: Config): string | undefined {
  const server = findProgram(redisBin, 'server');
  if (server) return `${basename(server)} in ${dirname(server)}`;
  if (redisBin) throw new Error(`${redisBin} lacks valkey-server; run \`tenantry engines install redis\`.`);
  return undefined;
}

async function runShell(url: URL, shellArguments: string[]): Promise<number> {
  const program = findProgram(process.env.TENANTRY_REDIS_BIN?.trim(), 'cli');
  if (!program) {
    throw new CommandError(
      'valkey-cli was not found; run `tenantry engines install redis`, or use --print.',
      EXIT.failed,
    );
  }
  const host = url.hostname.replace(/^\[|\]$/g, '');
  // As with the other engines' shells, the certificate is verified if the user names an authority.
  const trust = shellArguments.some((argument) => argument.startsWith('--cacert')) ? [] : ['--insecure'];
  // With -e, a command among the arguments that fails gives exit code 1.
  const args = ['-e', '--tls', ...trust, '-h', host, '-p', url.port, '--user', decodeURIComponent(url.username)];
  const password = decodeURIComponent(url.password);
  return runAttached(program, [...args, ...shellArguments], { VALKEYCLI_AUTH: password, REDISCLI_AUTH: password });
}

async function probe(url: URL, ca: string): Promise<PeerCertificate> {
  // No other command needs the driver, so none waits for it to load.
  const { Redis } = (await import('ioredis')).default;
  const client = new Redis(url.href, {
    tls: { ca: [ca, ...rootCertificates] },
    connectTimeout: PROBE_PATIENCE_MS,
    commandTimeout: PROBE_PATIENCE_MS,
    retryStrategy: null,
  });
  try {
    await new Promise((resolve, reject) => client.on('error', reject).ping().then(resolve, reject));
    return (client.stream as TLSSocket).getPeerCertificate();
  } finally {
    client.disconnect();
  }
}
