import { readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../shared/errors.js';
import type { Runtime } from '../shared/runtime.js';
import { generatedCertificate } from './generated.js';
import { providedCertificate } from './provided.js';
import type { Identity } from './x509.js';
import { endPointHash, type KeyPair } from './x509.js';

/** The certificate that the wire ports and the admin port serve. */
export interface Certificates {
  /** False when it is the operator's own. */
  readonly generated: boolean;
  /** A file that holds `caPem()`, for `sslrootcert` and `NODE_EXTRA_CA_CERTS`. */
  readonly caPath: string;
  caPem(): string;
  /** The name of the authority that `caPem()` lacks, if it is not enough to verify the certificate. */
  missingRoot(): string | undefined;
  pair(): KeyPair;
  /** What SCRAM-SHA-256-PLUS binds to, in base64; undefined when this certificate allows no binding. */
  channelBinding(): string | undefined;
  /** Calls `listener` after the pair was renewed or replaced. */
  onReload(listener: () => void): void;
  close(): void;
}

export async function openCertificates(runtime: Runtime): Promise<Certificates> {
  const { config, log } = runtime;
  const generated = !config.tlsCert && !config.tlsKey;
  const source = generated ? await generatedCertificate(runtime) : providedCertificate(config.tlsCert, config.tlsKey);
  const caPath = join(config.dataDir, generated ? 'ca.pem' : 'provided-ca.pem');
  const listeners: (() => void)[] = [];
  let current = await source.read();
  let lastProblem: string | undefined;
  await writeAuthority(caPath, current);

  async function reload(): Promise<void> {
    const next = await source.read();
    lastProblem = undefined;
    if (next === current) return;
    current = next;
    for (const listener of listeners) listener();
    log.info('serving a new certificate');
    await writeAuthority(caPath, next);
  }

  function reportOnce(error: unknown): void {
    const problem = messageOf(error);
    if (problem !== lastProblem) log.warn({ problem }, 'cannot reload the certificate; keeping the present one');
    lastProblem = problem;
  }

  const timer = setInterval(() => reload().catch(reportOnce), source.checkEveryMs).unref();
  return {
    generated,
    caPath,
    caPem: () => current.ca,
    missingRoot: () => current.missingRoot,
    pair: () => ({ cert: current.cert, key: current.key }),
    channelBinding: () => endPointHash(current.cert),
    onReload: (listener) => void listeners.push(listener),
    close: () => clearInterval(timer),
  };
}

async function writeAuthority(path: string, { ca }: Identity): Promise<void> {
  if ((await readFile(path, 'utf8').catch(() => undefined)) === ca) return;
  await writeFile(`${path}.new`, ca, { mode: 0o644 });
  await rename(`${path}.new`, path);
}
