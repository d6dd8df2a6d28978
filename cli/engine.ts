import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { PeerCertificate } from 'node:tls';
import type { Config } from '../shared/config/config.js';
import type { EngineDescriptor } from '../shared/engines/descriptor.js';
import type { Program } from '../shared/programs.js';
import { EXIT } from './exit.js';

/** An engine's programs and driver on this machine. */
export interface EngineTools {
  descriptor: EngineDescriptor;
  /** The packages that hold its programs. */
  packages: NonNullable<Program['conda']>;
  /** The setting that names their folder. */
  binSetting: keyof Config;
  /** Where they are, or undefined if an installation may do without them, and does. Throws if some are lacking. */
  checkPrograms(config: Config): string | undefined;
  /** Opens the engine's own prompt, with no password in an argument, and resolves to its exit code. */
  runShell(url: URL, shellArguments: string[]): Promise<number>;
  /** Logs in and queries as an application would, with the certificate verified in full. */
  probe(url: URL, ca: string): Promise<PeerCertificate>;
}

export const PROBE_PATIENCE_MS = 10_000;

/** Hands the terminal to a program, and resolves to its exit code. */
export async function runAttached(program: string, args: string[], env: NodeJS.ProcessEnv): Promise<number> {
  // Ctrl-C is the program's, to cancel a query with.
  process.on('SIGINT', () => {});
  const [code] = await once(spawn(program, args, { stdio: 'inherit', env: { ...process.env, ...env } }), 'exit');
  return code ?? EXIT.failed;
}
