/** Runs the test files, or those under the paths given, and prints a line a file, all that failed, and the count. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { ensureApiDocument } from './api-types.js';
import { withCachedInitdb } from './cached-initdb.js';
import { ensureDependencies } from './dependencies.js';
import { ensurePostgres, ensurePostgresMajors, ensureTestPrograms } from './programs.js';
import { fail, ROOT } from './root.js';

/** One more than there are cores, since a test spends part of its time waiting for a lease or a timeout. */
const FILES_AT_ONCE = Number(process.env.TEST_JOBS) || Math.min(availableParallelism() + 1, 8);
const FILE_PATIENCE_SECONDS = 900;

function testFiles(path) {
  if (!existsSync(path)) fail(`There is no test ${path}.`);
  if (statSync(path).isFile()) return [path];
  const names = readdirSync(path, { recursive: true }).filter((name) => name.endsWith('.test.ts'));
  return names.sort().map((name) => join(path, name));
}

/** Each file is a tap program of its own. tap's runner would add its coverage hooks to every one. */
async function runFile(file) {
  const startedAt = performance.now();
  const env = { ...process.env, TAP_TIMEOUT: String(FILE_PATIENCE_SECONDS) };
  const timeout = FILE_PATIENCE_SECONDS * 1000;
  const test = spawn(process.execPath, ['--import=tsx', file], { env, timeout, stdio: ['ignore', 'pipe', 'pipe'] });
  let output = '';
  const keep = (text) => {
    output += text;
  };
  test.stdout.setEncoding('utf8').on('data', keep);
  test.stderr.setEncoding('utf8').on('data', process.env.TEST_LOG ? (text) => process.stderr.write(text) : keep);
  const [code] = await once(test, 'close');
  const summary = /^# \{ total.*/m.exec(output)?.[0] ?? '';
  const [passed, failed] = [/pass: (\d+)/, /fail: (\d+)/].map((count) => Number(count.exec(summary)?.[1] ?? 0));
  const ok = code === 0 && passed > 0;
  console.log(
    `${ok ? 'ok    ' : 'FAILED'} ${file} (${passed} in ${Math.round((performance.now() - startedAt) / 1000)} s)`,
  );
  if (!ok) console.log(output.replace(/^\s*(ok \d.*|1\.\.\d+)?\n/gm, ''));
  return { passed, failed: ok ? 0 : Math.max(failed, 1) };
}

process.chdir(ROOT);
const waiting = (process.argv.length > 2 ? process.argv.slice(2) : ['test']).flatMap(testFiles);
ensureDependencies({ dev: true });
await ensureApiDocument();
await ensurePostgres();
ensureTestPrograms();
await ensurePostgresMajors();
const { findPrograms } = await import('../dist/admin/engines/postgres/servers/programs.js');
process.env.TENANTRY_PG_BIN = withCachedInitdb(findPrograms(process.env.TENANTRY_PG_BIN).folder);

const total = { passed: 0, failed: 0 };
async function runLane() {
  while (waiting.length > 0) {
    const { passed, failed } = await runFile(waiting.shift());
    total.passed += passed;
    total.failed += failed;
  }
}
await Promise.all(Array.from({ length: FILES_AT_ONCE }, runLane));
console.log(`${total.passed} passed, ${total.failed} failed`);
process.exitCode = total.failed > 0 || total.passed === 0 ? 1 : 0;
