/** To the second, in this machine's zone, and in a form that the API takes back: `2030-01-31 13:00:00+01:00`. */
export function localTime(time: string, round: (seconds: number) => number = Math.floor): string {
  const ms = round(Date.parse(time) / 1000) * 1000;
  const offset = -new Date(ms).getTimezoneOffset();
  const clock = new Date(ms + offset * 60_000).toISOString().slice(0, 19).replace('T', ' ');
  return `${clock}${offset < 0 ? '-' : '+'}${new Date(Math.abs(offset) * 60_000).toISOString().slice(11, 16)}`;
}
