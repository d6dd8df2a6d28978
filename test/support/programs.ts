import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { findPrograms } from '../../shared/engines/postgres/programs.js';
import { atExit, signal } from './scratch.js';

export { programPath } from '../../scripts/programs.js';

export const ROOT = join(import.meta.dirname, '../..');
export const TENANTRY = join(ROOT, 'bin/tenantry.js');
/** What has Node run `tenantry`. The test runner gives a bundle of the build, which starts sooner. */
export const NODE_ARGUMENTS: string[] = JSON.parse(process.env.TEST_NODE_ARGUMENTS ?? 'null') ?? [TENANTRY];

export const pgProgram = (name: string) => join(findPrograms(process.env.TENANTRY_PG_BIN).folder, name);

/** The environment without the test runner's hooks and the developer's own settings. */
export function cleanEnv(more: NodeJS.ProcessEnv = {}) {
  const dropped = /^(NODE_OPTIONS|TAP|_TAP|TENANTRY_(?!(PG|MYSQL|MONGODB|REDIS)_BIN$)|MYSQL_|PG[A-Z]|npm_)/;
  return { ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !dropped.test(name))), ...more };
}

/** Runs a program to its end. A failure is an exit code, not an exception. */
export function run(
  program: string,
  args: string[],
  options: { env?: NodeJS.ProcessEnv; input?: string | Buffer; cwd?: string; timeoutMs?: number } = {},
) {
  const child = spawn(program, args, {
    env: cleanEnv(options.env),
    cwd: options.cwd,
    timeout: options.timeoutMs,
    killSignal: 'SIGKILL',
  });
  atExit(() => child.kill('SIGKILL'));
  const result = { code: 0 as number | null, stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (result.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (result.stderr += text));
  child.stdin.on('error', () => {}).end(options.input);
  return new Promise<typeof result>((resolve, reject) => {
    child.on('error', reject).on('close', (code) => resolve({ ...result, code }));
  });
}

/** Runs statements in psql, with bare output and SQLSTATEs in errors. */
export async function psql(url: string, ...statements: string[]) {
  const flags = ['-XAtq', '-v', 'ON_ERROR_STOP=1', '-v', 'VERBOSITY=verbose'];
  const result = await run(pgProgram('psql'), [...flags, ...statements.flatMap((text) => ['-c', text]), url]);
  return { ...result, stdout: result.stdout.trim() };
}

/** Starts a program that keeps running, and resolves once it has printed `sign`. `stop` is a terminal's Ctrl-C. */
export async function startProgram(
  program: string,
  args: string[],
  sign: string,
  options: { env?: NodeJS.ProcessEnv; cwd?: string } = {},
) {
  const child = spawn(program, args, { env: cleanEnv(options.env), cwd: options.cwd, detached: true });
  const closed = once(child, 'close');
  atExit(() => signal(-child.pid!, 'SIGKILL'));
  const running = {
    output: '',
    async stop(how: NodeJS.Signals = 'SIGINT') {
      signal(-child.pid!, how);
      await closed;
    },
  };
  await new Promise((resolve, reject) => {
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding('utf8').on('data', (text) => {
        running.output += text;
        if (running.output.includes(sign)) resolve(undefined);
      });
    }
    closed.then(() => reject(new Error(running.output)), reject);
  });
  return running;
}
