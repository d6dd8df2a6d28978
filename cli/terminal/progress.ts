import { printable } from './output.js';

const WIDTH = 24;

export type ShowProgress = (label: string, fraction?: number) => void;

/** Shows a bar on a terminal, and elsewhere a line at each change of label. It goes to standard error. */
export async function withProgress<Result>(work: (show: ShowProgress) => Promise<Result>): Promise<Result> {
  const { stderr } = process;
  let [lastLabel, ticks] = ['', 0];
  const show: ShowProgress = (label, fraction) => {
    if (stderr.isTTY)
      stderr.write(`\r${`${bar(fraction, ticks++)} ${printable(label)}`.slice(0, (stderr.columns || 80) - 1)}\x1b[K`);
    else if (label !== lastLabel) stderr.write(`${printable(label)}\n`);
    lastLabel = label;
  };
  try {
    return await work(show);
  } finally {
    if (stderr.isTTY && lastLabel) stderr.write('\n');
  }
}

/** With no known fraction, a block moves along the bar. */
function bar(fraction: number | undefined, ticks: number): string {
  if (fraction === undefined) return `${'░'.repeat(ticks % (WIDTH - 2))}███`.padEnd(WIDTH, '░');
  return `${'█'.repeat(Math.round(fraction * WIDTH)).padEnd(WIDTH, '░')} ${String(Math.floor(fraction * 100)).padStart(3)}%`;
}
