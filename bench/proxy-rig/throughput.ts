import { pgProgram, run } from '../../test/support/programs.js';
import { median, report } from '../measure.js';
import { cpuMicroseconds, machineCpuMicroseconds } from './processes.js';
import type { Contender, Rig } from './rig.js';

/** Works for some seconds, and says how many units it did and how many a second. */
type Load = (url: string, seconds: number) => Promise<{ count: number; rate: number }>;

const CLIENTS = ['-c', '16', '-j', '2'];
const WARM_UP_RUNS = 50_000;
const LONGEST_WARM_UP_SECONDS = 6;
const BIG_BUFFERS = { pkt_buf: 65536 };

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
  const cpu = () => [pid ? cpuMicroseconds(pid) : 0, machineCpuMicroseconds()];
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
    const contenders = Object.entries({ direct: rig.direct, PgBouncer: pgbouncer, proxy: rig.proxy });
    const results = contenders.map(() => [] as Awaited<ReturnType<typeof measure>>[]);
    await load(pgbouncer.url, 1);
    await warmUp(rig.proxy, load);
    for (let round = 0; round < rig.rounds; round++) {
      for (const [index, [, contender]] of contenders.entries()) {
        results[index].push(await measure(contender, load, rig.seconds));
      }
    }
    process.kill(pgbouncer.pid, 'SIGTERM');

    const medianOf = (index: number, figure: 'rate' | 'pooler' | 'machine') =>
      median(results[index].map((r) => r[figure]));
    const ratioTo = (index: number) => median(results[2].map(({ rate }, round) => rate / results[index][round].rate));
    report(`${what} ÷ PgBouncer`, ratioTo(1), { atLeast }, `${ratioTo(0).toFixed(2)} of direct`);
    for (const [index, [name]] of contenders.entries()) {
      const [rate, pooler, machine] = (['rate', 'pooler', 'machine'] as const).map((figure) =>
        medianOf(index, figure).toFixed(1).padStart(8),
      );
      console.log(`       ${name.padEnd(9)} ${rate} a second; CPU µs per ${unit}: ${pooler} pooler, ${machine} in all`);
    }
  };
}

export const throughputRows = {
  simple: comparison('point selects, simple protocol', 'query', 0.8, () => pgbench('-S', ...CLIENTS)),
  extended: comparison('point selects, extended protocol', 'query', 1, () =>
    pgbench('-S', '-M', 'extended', ...CLIENTS),
  ),
  tpcb: comparison('TPC-B-like mix', 'transaction', 0.9, () => pgbench(...CLIENTS)),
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
