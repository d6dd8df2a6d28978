/** Runs an engine's client programs as streams. */
import { spawn } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { cutOnPromotion } from '../../shared/catalog/primaries.js';
import type { ServerAddress } from '../../shared/catalog/server-address.js';
import type { Bytes } from '../engine/dumps.js';
import type { Services } from '../services.js';
import { cutIfHung } from './outages.js';

const CANCEL_PATIENCE_MS = 2_000;
const KEPT_STDERR_CHARS = 4_000;

/** The part of the services that a program needs, which `tenantry restore` has before there is a catalog. */
export type ProgramContext = Pick<Services, 'config' | 'signal' | 'applicationName'>;

export interface Invocation {
  folder: string;
  name: string;
  /** Any user of the machine can read these, so a secret goes in `env` or `files`. */
  args: string[];
  env?: NodeJS.ProcessEnv;
  input?: Bytes | Iterable<Buffer>;
  /** Text files, by name, to put in the private folder where it runs. */
  files?: Record<string, string>;
  /** It is stopped if this server turns out to hang, or fails over. */
  server?: ServerAddress;
  /** Who runs it, if not this process's user. */
  user?: { uid: number; gid: number };
}

export class ProgramFailure extends Error {
  constructor(
    program: string,
    readonly stderr: string,
  ) {
    super(`${program} failed: ${stderr.replaceAll(`${program}: `, '').replace(/\s+/g, ' ').trim()}`);
  }
}

/**
 * The program's output. It ends only once the program has succeeded and its input has too; otherwise it throws.
 * The program is stopped when the reader leaves early or `signal` aborts.
 */
export async function* outputOf(signal: AbortSignal, call: Invocation): AsyncGenerator<Buffer> {
  const files = Object.entries(call.files ?? {});
  const folder = files.length > 0 ? await mkdtemp(join(tmpdir(), 'tenantry-program-')) : undefined;
  try {
    for (const [name, text] of files) await writeFile(join(folder ?? '', name), text);
    yield* spawnProgram(signal, call, folder ?? '/');
  } finally {
    if (folder) await rm(folder, { recursive: true, force: true });
  }
}

async function* spawnProgram(signal: AbortSignal, call: Invocation, cwd: string): AsyncGenerator<Buffer> {
  signal.throwIfAborted();
  const env = { PATH: process.env.PATH, LC_ALL: 'C', ...call.env };
  const child = spawn(join(call.folder, call.name), call.args, { cwd, env, ...call.user });
  const stop = (): void => {
    // On SIGTERM these programs cancel their running statement first, which a frozen server never answers.
    if (child.kill('SIGTERM')) setTimeout(() => child.kill('SIGKILL'), CANCEL_PATIENCE_MS).unref();
  };
  signal.addEventListener('abort', stop);
  const withdrawals = call.server ? [cutIfHung(call.server, stop), cutOnPromotion(call.server, stop)] : [];
  let stderr = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    stderr = (stderr + text).slice(-KEPT_STDERR_CHARS);
  });
  const exit = new Promise<number | string | null>((resolve) => {
    child.on('error', ({ message }) => resolve(message)).on('close', (code, killedBy) => resolve(code ?? killedBy));
  });
  let inputFailure: unknown;
  const watchedInput = async function* (): AsyncGenerator<Buffer> {
    try {
      yield* call.input ?? [];
    } catch (error) {
      if (child.stdin.writable) inputFailure = error;
      // Killed outright, so that it cannot take the end of its input for the end of the data.
      child.kill('SIGKILL');
    }
  };
  // A program may finish without reading all; its exit code tells.
  const fed = pipeline(watchedInput, child.stdin).catch(() => {});
  try {
    yield* child.stdout;
    const outcome = await exit;
    signal.throwIfAborted();
    if (outcome === 0) await fed;
    if (inputFailure) throw inputFailure;
    if (outcome !== 0) throw new ProgramFailure(call.name, stderr || `it ended with ${outcome}`);
  } finally {
    signal.removeEventListener('abort', stop);
    for (const withdraw of withdrawals) withdraw();
    stop();
    child.stdin.destroy();
  }
}
