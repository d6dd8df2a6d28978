const SIZE_UNITS = ['B', 'kB', 'MB', 'GB', 'TB'];
const TIME_UNITS: [Intl.RelativeTimeFormatUnit, number][] = [
  ['year', 365 * 86_400],
  ['month', 30 * 86_400],
  ['day', 86_400],
  ['hour', 3600],
  ['minute', 60],
];

const numbers = new Intl.NumberFormat('en', { maximumFractionDigits: 2 });
const relative = new Intl.RelativeTimeFormat('en');
const moments = new Intl.DateTimeFormat('en', { dateStyle: 'medium', timeStyle: 'medium', hourCycle: 'h23' });

export function formatNumber(value: number): string {
  return numbers.format(value);
}

export function plural(count: number, noun: string): string {
  return `${formatNumber(count)} ${noun}${count === 1 ? '' : 's'}`;
}

/** In powers of 1024, with the units of pg_size_pretty. */
export function formatSize(bytes: number | null): string {
  if (bytes === null) return '–';
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), SIZE_UNITS.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power > 0 ? 1 : 0)} ${SIZE_UNITS[power]}`;
}

export function formatDuration(ms: number): string {
  return ms >= 1000 ? `${formatNumber(ms / 1000)} s` : `${formatNumber(ms)} ms`;
}

export function formatMoment(time: string): string {
  return moments.format(new Date(time));
}

export function formatRelative(time: string): string {
  const seconds = (Date.parse(time) - Date.now()) / 1000;
  const [unit, length] = TIME_UNITS.find(([, length]) => Math.abs(seconds) >= length * 0.98) ?? [];
  return unit && length ? relative.format(Math.round(seconds / length), unit) : 'just now';
}

/** `partially_deleted` as `Partially deleted`. */
export function sentenceCase(name: string): string {
  return name.charAt(0).toUpperCase() + name.slice(1).replaceAll('_', ' ');
}
