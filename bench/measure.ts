import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';

/** The command line's flags, each a whole number above zero. Other words are left in `words`. */
export function numberFlags<Name extends string>(defaults: Record<Name, number>) {
  const options = Object.fromEntries(Object.keys(defaults).map((name) => [name, { type: 'string' } as const]));
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const given = Object.entries(values).map(([name, text]) => {
    if (/^[1-9]\d*$/.test(String(text))) return [name, Number(text)];
    console.error(`--${name} takes a whole number above zero.`);
    return process.exit(2);
  });
  return { ...defaults, ...Object.fromEntries(given), words: positionals } as Record<Name, number> & {
    words: string[];
  };
}

export function median(values: number[]) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export async function milliseconds(work: () => Promise<unknown>) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** Runs the contenders in turn, `rounds` times, so that all meet the same conditions. Resolves to their medians. */
export async function alternate<Name extends string>(
  rounds: number,
  contenders: Record<Name, (round: number) => Promise<number>>,
) {
  const figures = Object.keys(contenders).map((name) => [name as Name, [] as number[]] as const);
  for (let round = 0; round < rounds; round++) {
    for (const [name, values] of figures) values.push(await contenders[name](round));
  }
  return Object.fromEntries(figures.map(([name, values]) => [name, median(values)])) as Record<Name, number>;
}

export function residentMegabytes(pid: number) {
  return Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024;
}

/** Prints a figure beside its bound. A miss makes the run's exit code 1. */
export function report(what: string, figure: number, bound: { atLeast: number } | { atMost: number }, detail = '') {
  const [met, wanted] =
    'atLeast' in bound
      ? [figure >= bound.atLeast, `at least ${bound.atLeast}`]
      : [figure <= bound.atMost, `at most ${bound.atMost}`];
  if (!met) process.exitCode = 1;
  console.log(`${met ? 'met   ' : 'MISSED'} ${what}: ${figure.toFixed(2)} (${wanted})${detail && `; ${detail}`}`);
}
