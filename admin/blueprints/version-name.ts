export function versionName(number: number): string {
  return `1.${number}`;
}

/** The n of `1.n`, or undefined for any other text. */
export function versionNumber(name: string): number | undefined {
  const digits = /^v?1\.(\d{1,9})$/i.exec(name.trim())?.[1];
  return digits === undefined ? undefined : Number(digits);
}
