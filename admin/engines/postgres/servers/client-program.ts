/** Runs PostgreSQL's client programs, such as pg_dump, as streams. */

import { spawn } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { trustedAuthorities } from '../../../../shared/authorities.js';
import { asOptions, ownSettings, type Settings } from '../../../../shared/catalog/own-sessions.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { installCommand, listPrograms, type Programs } from '../../../../shared/engines/postgres/programs.js';
import { SetupError } from '../../../../shared/errors.js';
import type { Bytes } from '../../../engine/dumps.js';
import { cutIfHung } from '../../../servers/outages.js';
import type { Services } from '../../../services.js';

const CANCEL_PATIENCE_MS = 2_000;
const KEPT_STDERR_CHARS = 4_000;
const CONNECT_TIMEOUT_SECONDS = 10;

/** The part of the services that a program needs, which `tenantry restore` has before there is a catalog. */
export type ProgramContext = Pick<Services, 'config' | 'signal' | 'applicationName'>;

export interface ProgramLogin extends ServerLogin {
  /** The IP address to dial in place of looking up the host, which then only names the certificate. */
  hostaddr?: string;
  /** For its session, in place of `ownSettings()`. */
  settings?: Settings;
}

export interface ProgramCall {
  programs: Programs;
  name: string;
  args: string[];
  login?: ProgramLogin;
  input?: Bytes | Iterable<Buffer>;
  /** Text files, by name, to put in the folder where it runs. */
  files?: Record<string, string>;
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

/** The oldest installed programs of at least that version, since newer ones write SQL that older servers refuse. */
export function programsFrom({ config }: ProgramContext, major: number): Programs {
  const [oldest] = listPrograms(config.pgBin)
    .filter((programs) => programs.major >= major)
    .sort((a, b) => a.major - b.major);
  if (oldest) return oldest;
  const remedy = config.pgBin ? 'add their folder to TENANTRY_PG_BIN' : `run \`${installCommand(major)}\``;
  throw new SetupError(`This needs the programs of PostgreSQL ${major} or newer on the admin node; ${remedy}.`);
}

/**
 * The program's output. It ends only once the program has succeeded and its input has too; otherwise it throws.
 * The program is stopped when the reader leaves early or `context.signal` aborts.
 */
export async function* streamProgram(context: ProgramContext, call: ProgramCall): AsyncGenerator<Buffer> {
  const files = { ...call.files, ...(call.login && authorityFile(call.login)) };
  const folder = Object.keys(files).length > 0 ? await mkdtemp(join(tmpdir(), 'tenantry-program-')) : undefined;
  try {
    for (const [name, text] of Object.entries(files)) await writeFile(join(folder ?? '', name), text);
    yield* spawnProgram(context, call, folder ?? '/');
  } finally {
    if (folder) await rm(folder, { recursive: true, force: true });
  }
}

export async function runProgram(context: ProgramContext, call: ProgramCall): Promise<string> {
  const chunks: Buffer[] = [];
  for await (const chunk of streamProgram(context, call)) chunks.push(chunk);
  return Buffer.concat(chunks).toString();
}

async function* spawnProgram(context: ProgramContext, call: ProgramCall, cwd: string): AsyncGenerator<Buffer> {
  const { signal } = context;
  signal.throwIfAborted();
  const env = { PATH: process.env.PATH, LC_ALL: 'C', ...(call.login && loginVariables(context, call.login)) };
  const child = spawn(join(call.programs.folder, call.name), call.args, { cwd, env, ...call.user });
  const stop = (): void => {
    // On SIGTERM these programs cancel their running statement first, which a frozen server never answers.
    if (child.kill('SIGTERM')) setTimeout(() => child.kill('SIGKILL'), CANCEL_PATIENCE_MS).unref();
  };
  signal.addEventListener('abort', stop);
  const withdraw = call.login && cutIfHung(call.login.address, stop);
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
    withdraw?.();
    stop();
    child.stdin.destroy();
  }
}

function authorityFile({ address: { sslmode, ca } }: ServerLogin): Record<string, string> {
  const verifies = sslmode.startsWith('verify') || (sslmode === 'require' && ca);
  return verifies ? { 'authority.pem': ca ?? trustedAuthorities().join('\n') } : {};
}

/** Variables, because any user of the machine can read a process's arguments. */
function loginVariables({ applicationName }: ProgramContext, login: ProgramLogin): NodeJS.ProcessEnv {
  return {
    PGHOST: login.address.host,
    PGHOSTADDR: login.hostaddr,
    PGPORT: String(login.address.port),
    PGUSER: login.user,
    PGPASSWORD: login.password,
    PGDATABASE: login.database,
    PGSSLMODE: login.address.sslmode,
    PGSSLROOTCERT: 'authority.pem',
    PGAPPNAME: applicationName,
    PGOPTIONS: asOptions(login.settings ?? ownSettings()),
    PGCONNECT_TIMEOUT: String(CONNECT_TIMEOUT_SECONDS),
    // The passwords, certificates and tickets of whoever runs Tenantry are not to be offered to a server.
    PGPASSFILE: 'absent',
    PGSSLCERT: 'absent',
    PGGSSENCMODE: 'disable',
  };
}
