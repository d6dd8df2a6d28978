import { pgProgram, run } from '../../test/support/programs.js';
import { median, report } from '../measure.js';
import { cpuMicroseconds, machineCpuMicroseconds } from './processes.js';
import type { Contender, Rig } from './rig.js';

/** Works for some seconds, and says how many units it did and how many a second. */
type Load = (url: string, seconds: number) => Promise<{ count: number; rate: number }>;

const READERS = ['-c', '64', '-j', '2'];
const WRITERS = ['-c', '32', '-j', '2'];
const WARM_UP_RUNS = 50_000;
const LONGEST_WARM_UP_SECONDS = 10;
const BIG_BUFFERS = { pkt_buf: 65536 };

const PICK = '\\set aid random(1, 1000000)\n\\set delta random(-5000, 5000)\n';
const SELECT = 'SELECT abalance FROM pgbench_accounts WHERE aid = :aid;\n';
const UPDATE = 'UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :aid;\n';
const TRANSACTION = `BEGIN;\n${SELECT}${UPDATE}COMMIT;\n`;

async function succeed(program: string, args: string[], input?: string) {
  const { code, stdout, stderr } = await run(pgProgram(program), args, { input });
  if (code !== 0) throw new Error(`${program} failed: ${stderr}`);
  return stdout;
}

export function pgbench(...flags: string[]): Load {
  return async (url, seconds) => {
    const output = await succeed('pgbench', ['-n', '-T', String(seconds), ...flags, url]);
    return {
      count: Number(/actually processed: (\d+)/.exec(output)![1]),
      // There is no such line when connecting took all the time.
      rate: Number(/tps = ([\d.]+)/.exec(output)?.[1] ?? 0),
    };
  };
}

/** pgbench cannot feed a COPY, so psql does. */
function copyIn(file: string): Load {
  return async (url, seconds) => {
    const count = 15 * seconds;
    const start = performance.now();
    const script = `TRUNCATE uploads;\n\\copy uploads from '${file}'\n`.repeat(count);
    await succeed('psql', ['-Xq', '-v', 'ON_ERROR_STOP=1', url], script);
    return { count, rate: (1000 * count) / (performance.now() - start) };
  };
}

async function measure({ url, pid }: Contender, load: Load, seconds: number) {
  const cpu = () => [cpuMicroseconds(pid), machineCpuMicroseconds()];
  const before = cpu();
  const { count, rate } = await load(url, seconds);
  const [pooler, machine] = cpu().map((after, index) => (after - before[index]) / count);
  return { rate, pooler, machine };
}

/** Opens the pools, and lets the JavaScript compiler settle, which takes a number of runs, not a time. */
async function warmUp({ url }: Contender, load: Load) {
  for (let [done, seconds] = [0, 0]; done < WARM_UP_RUNS && seconds < LONGEST_WARM_UP_SECONDS; seconds += 2) {
    done += (await load(url, 2)).count;
  }
}

function comparison(what: string, unit: string, atLeast: number, makeLoad: (rig: Rig) => Load, settings = {}) {
  return async (rig: Rig) => {
    const load = makeLoad(rig);
    const pgbouncer = await rig.pgbouncer(settings);
    await load(pgbouncer.url, 1);
    await warmUp(rig.proxy, load);
    const rounds: Record<'PgBouncer' | 'proxy', Awaited<ReturnType<typeof measure>>>[] = [];
    while (rounds.length < rig.rounds) {
      const PgBouncer = await measure(pgbouncer, load, rig.seconds);
      rounds.push({ PgBouncer, proxy: await measure(rig.proxy, load, rig.seconds) });
    }
    process.kill(pgbouncer.pid, 'SIGTERM');

    const ratios = rounds.map(({ proxy, PgBouncer }) => proxy.rate / PgBouncer.rate);
    const each = ratios.map((ratio) => ratio.toFixed(2)).join(' ');
    report(`${what} ÷ PgBouncer`, median(ratios), { atLeast }, `rounds: ${each}`);
    for (const name of ['PgBouncer', 'proxy'] as const) {
      const [rate, pooler, machine] = (['rate', 'pooler', 'machine'] as const).map((figure) =>
        median(rounds.map((round) => round[name][figure]))
          .toFixed(1)
          .padStart(8),
      );
      console.log(`       ${name.padEnd(9)} ${rate} a second; CPU µs per ${unit}: ${pooler} pooler, ${machine} in all`);
    }
  };
}

function writing(script: string, protocol: 'simple' | 'extended') {
  return (rig: Rig) => pgbench('-M', protocol, '-f', rig.write('writes.sql', PICK + script), ...WRITERS);
}

export const throughputRows = {
  extended: comparison('point selects, extended protocol', 'query', 1.15, () =>
    pgbench('-S', '-M', 'extended', ...READERS),
  ),
  simple: comparison('point selects, simple protocol', 'query', 1, () => pgbench('-S', ...READERS)),
  update: comparison('one UPDATE by key', 'query', 0.9, writing(UPDATE, 'simple')),
  'update-extended': comparison('the same, extended protocol', 'query', 0.9, writing(UPDATE, 'extended')),
  transaction: comparison('BEGIN, SELECT, UPDATE, COMMIT', 'transaction', 0.85, writing(TRANSACTION, 'simple')),
  'transaction-extended': comparison(
    'the same, extended protocol',
    'transaction',
    0.85,
    writing(TRANSACTION, 'extended'),
  ),
  tpcb: comparison('TPC-B-like mix', 'transaction', 0.85, () => pgbench(...WRITERS)),
  results: comparison(
    '10 MB results',
    'result',
    0.9,
    (rig) => pgbench('-c', '2', '-j', '2', '-f', rig.write('results.sql', 'SELECT body FROM documents;\n')),
    BIG_BUFFERS,
  ),
  copy: comparison(
    'COPY in of 10 MB',
    'copy',
    0.9,
    (rig) => copyIn(rig.write('upload.txt', `${'0123456789abcdef'.repeat(64)}\n`.repeat(10240))),
    BIG_BUFFERS,
  ),
  connections: comparison('new TLS + SCRAM connections', 'connection', 0.8, () =>
    pgbench('-S', '-C', '-c', '4', '-j', '4'),
  ),
};
