import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { residentMegabytes } from '../measure.js';

const MICROSECONDS_PER_TICK = 10_000;
const RESET_PEAK = '5';

/** A process and its children: for the proxy, its workers. */
function family(pid: number) {
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
  return [pid, ...children.map(Number)];
}

const total = (values: number[]) => values.reduce((sum, value) => sum + value, 0);

/** Children that have ended count too. */
export function cpuMicroseconds(pid: number) {
  const ticks = family(pid).flatMap((member) => {
    const fields = readFileSync(`/proc/${member}/stat`, 'utf8').split(') ')[1].split(' ');
    return fields.slice(11, 15).map(Number);
  });
  return total(ticks) * MICROSECONDS_PER_TICK;
}

/** Of client, pooler and server together. */
export function machineCpuMicroseconds() {
  return 1000 * total(cpus().map(({ times }) => times.user + times.nice + times.sys + times.irq));
}

export function residentKilobytes(pid: number) {
  return total(family(pid).map(residentMegabytes)) * 1024;
}

export function openDescriptors(pid: number) {
  return total(family(pid).map((member) => readdirSync(`/proc/${member}/fd`).length));
}

/** Starts to watch one process. The function that it returns says how far its memory has risen at most. */
export function peakGrowthMegabytes(pid: number) {
  writeFileSync(`/proc/${pid}/clear_refs`, RESET_PEAK);
  const before = residentMegabytes(pid);
  return () => Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024 - before;
}
