import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** Runs a program in the project's folder, with its output on standard error, and says whether it succeeded. */
export function succeeds(program, args, env = {}) {
  return spawnSync(program, args, { cwd: ROOT, stdio: ['ignore', 2, 2], env: { ...process.env, ...env } }).status === 0;
}

export function fail(sentence) {
  console.error(sentence);
  process.exit(1);
}
