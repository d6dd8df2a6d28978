/**
 * Runs the property tests of the hand-written parsers over and over, with a new seed each round.
 * `npm run fuzz -- [target ...] [--seconds 300] [--seed N]`
 */
import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { ROOT, run } from '../support/programs.js';

/** `runs` is the cases for each property in one round, which then takes some seconds. */
const TARGETS = {
  framing: { file: 'test/pool/framing.test.ts', runs: 20_000 },
  login: { file: 'test/proxy/login-parsers.test.ts', runs: 30_000 },
  mongodb: { file: 'test/engines/mongodb/codec.test.ts', runs: 10_000 },
  mysql: { file: 'test/engines/mysql/parsers.test.ts', runs: 20_000 },
  redis: { file: 'test/engines/redis/codec.test.ts', runs: 10_000 },
  sql: { file: 'test/sql/scan-against-parser.test.ts', runs: 30_000 },
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { seconds: { type: 'string', default: '300' }, seed: { type: 'string', default: String(randomInt(1e9)) } },
});
if (positionals.some((name) => !(name in TARGETS)) || !Object.values(values).every((value) => /^\d+$/.test(value))) {
  console.error(`The targets are ${Object.keys(TARGETS).join(', ')}; --seconds and --seed take whole numbers.`);
  process.exit(2);
}

const targets = Object.entries(TARGETS).filter(([name]) => positionals.length === 0 || positionals.includes(name));
const deadline = performance.now() + 1000 * Number(values.seconds);
let seed = Number(values.seed);
do {
  for (const [name, { file, runs }] of targets) {
    // A parser that hangs fails its round too.
    const env = { FUZZ_SEED: String(seed), FUZZ_RUNS: String(runs), TAP_TIMEOUT: '600' };
    const { code, stdout, stderr } = await run(process.execPath, ['--import=tsx', file], {
      env,
      cwd: ROOT,
      timeoutMs: 600_000,
    });
    if (code !== 0) {
      console.error(`${stdout}${stderr}\nTo repeat: npm run fuzz -- ${name} --seed ${seed} --seconds 0`);
      process.exit(1);
    }
    console.log(`ok ${name}: seed ${seed}, ${runs} cases a property`);
  }
  seed++;
} while (performance.now() < deadline);
