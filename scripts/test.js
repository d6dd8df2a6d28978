/**
 * Runs tiers (by default the core), or the files and folders given, and prints a line a file, all that failed, and
 * the count. With `--newest` they run on the newest Node and PostgreSQL.
 */
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { delimiter, dirname, relative } from 'node:path';
import { parseArgs } from 'node:util';
import { ensureApiDocument } from './api-types.js';
import { withCachedInitdb } from './cached-initdb.js';
import { ensureDependencies } from './dependencies.js';
import { fail, ROOT } from './root.js';
import { openBundles } from './test-bundles.js';
import { LONGEST, ON_NEWEST, TIERS, testFiles, tierOf } from './tiers.js';

/** More than there are cores, since a test spends part of its time waiting for a lease or a timeout. */
const FILES_AT_ONCE = Number(process.env.TEST_JOBS) || Math.min(availableParallelism() * 2, 8);
const FILE_PATIENCE_SECONDS = 900;
const ENGINE_VARIABLES = { mysql: 'TENANTRY_MYSQL_BIN', mongodb: 'TENANTRY_MONGODB_BIN', valkey: 'TENANTRY_REDIS_BIN' };

const { values: flags, positionals } = parseArgs({
  options: { tier: { type: 'string', multiple: true, default: ['core'] }, newest: { type: 'boolean' } },
  allowPositionals: true,
});

/** Most processes here end too soon for the optimising compilers to earn their cost. Hot loops still reach them. */
const V8_FLAGS = ['--liftoff-only'];
if (!flags.newest && process.version.startsWith('v20.')) V8_FLAGS.push('--interrupt-budget=1000000');

const borrowsNode = (file) => readFileSync(file, 'utf8').includes('borrowTenantry(');

/** The longest first, but those that borrow a node last, so that no such node idles beside other tests. */
function chooseFiles() {
  const tiers = flags.tier.map(
    (name) => TIERS[name] ?? fail(`There is no tier ${name}; choose from ${Object.keys(TIERS).join(', ')}.`),
  );
  const given = positionals.map((path) => relative(ROOT, path));
  const paths = given.length > 0 ? given : flags.newest ? ON_NEWEST : tiers.flatMap((tier) => tier.paths);
  for (const path of paths) if (testFiles(path).length === 0) fail(`There is no test at ${path}.`);
  const weight = (file) => (LONGEST.includes(file) ? 1e9 - LONGEST.indexOf(file) : statSync(file).size);
  return [...new Set(paths.flatMap(testFiles))].sort(
    (a, b) => borrowsNode(a) - borrowsNode(b) || weight(b) - weight(a),
  );
}

const programsOf = (file) => TIERS[tierOf(file)]?.programs;

/** Each file is a tap program of its own. tap's runner would add its coverage hooks to every one. */
async function runFile(file, lentNode) {
  const startedAt = performance.now();
  const bundle = await bundles.test(file).catch((error) => console.log(`FAILED ${file}\n${error.message}`));
  if (!bundle) return { passed: 0, failed: 1 };
  const test = spawn(node, [...V8_FLAGS, '--enable-source-maps', bundle], {
    env: {
      ...process.env,
      ...Object.assign({}, ...(programsOf(file) ?? []).map((program) => engineSettings[program])),
      TAP_TIMEOUT: String(FILE_PATIENCE_SECONDS),
      TEST_LENT_NODE: lentNode,
      TEST_PROGRAMS: programsOf(file)?.join(),
    },
    timeout: FILE_PATIENCE_SECONDS * 1000,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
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

let lenderBundle;

/** A node for one lane's files. If it does not start, each of them starts its own and tells why that fails. */
async function startLender() {
  lenderBundle ??= bundles.test('test/support/lender.ts');
  const lender = fork(await lenderBundle, { execPath: node });
  const ended = once(lender, 'exit');
  const [settings] = await Promise.race([once(lender, 'message'), ended.then(() => [])]);
  function stop() {
    if (lender.connected) lender.disconnect();
    return ended;
  }
  return { settings, stop };
}

process.chdir(ROOT);
const waiting = chooseFiles();
ensureDependencies({ dev: true });
await ensureApiDocument();
const { ensurePostgres, ensurePrograms, programPath } = await import('./programs.js');
ensurePrograms(new Set(waiting.flatMap((file) => programsOf(file) ?? [])));
let node = process.execPath;
if (flags.newest) {
  ensurePrograms(['node24', 'postgresql18']);
  node = programPath('node24');
  process.env.PATH = [dirname(node), process.env.PATH].join(delimiter);
  process.env.TENANTRY_PG_BIN = dirname(programPath('postgresql18'));
}
ensurePostgres();
const { findPrograms } = await import('../dist/shared/engines/postgres/programs.js');
process.env.TENANTRY_PG_BIN = withCachedInitdb(findPrograms(process.env.TENANTRY_PG_BIN).folder);
/** By program, the setting that gives it to a node. A test gets only those of its own tier. */
const engineSettings = {};
for (const [program, variable] of Object.entries(ENGINE_VARIABLES)) {
  if (!waiting.some((file) => programsOf(file)?.includes(program))) continue;
  const folder = process.env[variable] || dirname(programPath(program));
  engineSettings[program] = { [variable]: program === 'mysql' ? withCachedInitdb(folder, 'mysqld') : folder };
}
const bundles = await openBundles();
process.env.TEST_NODE_ARGUMENTS = JSON.stringify([...V8_FLAGS, bundles.node]);

const total = { passed: 0, failed: 0 };
async function runLane() {
  let lender;
  while (waiting.length > 0) {
    const file = waiting.shift();
    if (borrowsNode(file)) lender ??= await startLender();
    const { passed, failed } = await runFile(file, lender?.settings);
    total.passed += passed;
    total.failed += failed;
    if (failed > 0) {
      // A test that broke off may have left the node unfit for the next.
      await lender?.stop();
      lender = undefined;
    }
  }
  await lender?.stop();
}
await Promise.all(Array.from({ length: FILES_AT_ONCE }, runLane));
console.log(`${total.passed} passed, ${total.failed} failed`);
process.exitCode = total.failed > 0 || total.passed === 0 ? 1 : 0;
