/** Runs a user's migration command on each database that the server hands out. */

import { type ChildProcess, spawn } from 'node:child_process';
import pTimeout from 'p-timeout';
import { TenantryError } from '../../shared/client/error.js';
import type { Reply } from '../../shared/client/index.js';
import { poll } from '../../shared/client/wait.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { printableLines } from '../terminal/output.js';

const OUTPUT_KEPT = 4_000;
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** As a shell reports a command that it could not start, or that was killed. */
const NOT_STARTED = 127;
const KILLED = 137;

type Run = Reply<'post', '/command-runners/{id}/poll'>['runs'][number];

export interface UserCommand {
  command: string;
  parallel?: number;
}

export interface Runner {
  runner_id: string;
  /** The version to deploy; undefined to seal a new one. */
  version: string | undefined;
}

/** Calls `use` once the command has succeeded on an empty copy, and runs it on tenants until that has settled. */
export async function withRunner<Result>(
  session: Session,
  { command, parallel, ...body }: UserCommand & { blueprint_id: string; version?: string },
  use: (runner: Runner) => Promise<Result>,
): Promise<Result> {
  if (!command.trim()) throw new CommandError("--run needs a command, such as --run 'npx knex migrate:latest'.");
  const { api } = session;
  const { runner_id, version } = await api.post('/command-runners', { body: { ...body, parallel } });
  const path = { id: runner_id };
  const children = new Map<string, ChildProcess>();
  const stop = new AbortController();
  const { signal } = stop;
  let trialPassed = (): void => {};
  const trial = new Promise<void>((resolve) => {
    trialPassed = resolve;
  });

  const report = async ({ run_id, tenant_id }: Run, exit_code: number, output: string): Promise<void> => {
    if (!children.has(run_id) || signal.aborted) return;
    if (exit_code !== 0) {
      const where = tenant_id === null ? 'an empty copy' : `tenant "${tenant_id}"`;
      console.error(
        `On ${where} the command exited with ${exit_code}.${output && `\n${printableLines(output, '  ')}`}`,
      );
    }
    const finished = [{ run_id, exit_code }];
    await poll(
      () => api.post('/command-runners/{id}/poll', { path, body: { finished }, signal }),
      () => true,
      { signal },
    );
    if (tenant_id !== null) return;
    if (exit_code !== 0)
      throw new CommandError('The command failed on an empty copy, so nothing was deployed.', EXIT.failed);
    trialPassed();
  };
  const follow = ({ runs }: { runs: Run[] }): void => {
    for (const [id, child] of children) {
      if (runs.some(({ run_id }) => run_id === id)) continue;
      children.delete(id);
      kill(child);
    }
    for (const run of runs) {
      if (children.has(run.run_id) || signal.aborted) continue;
      const onExit = (code: number, output: string): void =>
        void report(run, code, output).catch((error) => stop.abort(error));
      children.set(run.run_id, start(command, run, onExit));
    }
  };
  const serve = async (): Promise<void> => {
    const ask = (): Promise<{ runs: Run[] }> =>
      api.post('/command-runners/{id}/poll', { path, body: { known: [...children.keys()] }, signal });
    for (;;) follow(await poll(ask, () => true, { signal }));
  };

  const interrupt = (): void =>
    stop.abort(new CommandError('Interrupted; the commands were stopped.', EXIT.interrupted));
  for (const name of SIGNALS) process.once(name, interrupt);
  session.remark('Running the command on an empty copy.');
  serve().catch((error: unknown) => stop.abort(error));
  try {
    const used = trial.then(() => use({ runner_id, version: version ?? undefined }));
    return await pTimeout(used, { milliseconds: Infinity, signal });
  } finally {
    stop.abort();
    for (const name of SIGNALS) process.off(name, interrupt);
    for (const child of children.values()) kill(child);
    // If this does not arrive, the server ends the runner by itself.
    await api.delete('/command-runners/{id}', { path }).catch((error: unknown) => {
      if (!(error instanceof TenantryError)) throw error;
    });
  }
}

/** In a process group of its own, so that all that it starts can be stopped. Its output never leaves this machine. */
function start(command: string, run: Run, onExit: (code: number, output: string) => void): ChildProcess {
  const env = { ...process.env, DATABASE_URL: run.database_url, TENANTRY_TENANT_ID: run.tenant_id ?? '' };
  const child = spawn(command, {
    shell: true,
    env,
    stdio: ['ignore', 'pipe', 'pipe'],
    detached: process.platform !== 'win32',
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding('utf8').on('data', (text: string) => {
      output = (output + text).replaceAll(new URL(run.database_url).password, '…').slice(-OUTPUT_KEPT);
    });
  }
  child.on('error', (error) => onExit(NOT_STARTED, error.message));
  // What it has left in the background would keep its output open.
  child.on('exit', () => killGroup(child));
  child.on('close', (code) => onExit(code ?? KILLED, output.trimEnd()));
  return child;
}

function kill(child: ChildProcess): void {
  if (child.exitCode === null && child.signalCode === null) killGroup(child);
}

function killGroup(child: ChildProcess): void {
  try {
    if (child.pid) process.kill(-child.pid, 'SIGKILL');
  } catch {
    child.kill('SIGKILL');
  }
}
