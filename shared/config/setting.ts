import { normalizeCidr } from '../addresses.js';

/** One setting. Its key `proxyPort` gives the variable `TENANTRY_PROXY_PORT` and the flag `--proxy-port`. */
export interface Setting<Value> {
  description: string;
  fallback: Value;
  /** Completes "must be …" in the error for a bad value. */
  expected: string;
  /** Gives undefined for a bad value. */
  parse(text: string): Value | undefined;
  /** A secret's value is never repeated in an error. */
  secret?: boolean;
}

export function text<Fallback extends string | undefined>(
  fallback: Fallback,
  description: string,
): Setting<string | Fallback> {
  return { description, fallback, expected: 'text', parse: (value) => value };
}

export function matching<Fallback extends string | undefined>(
  pattern: RegExp,
  expected: string,
  fallback: Fallback,
  description: string,
): Setting<string | Fallback> {
  return { description, fallback, expected, parse: (value) => (pattern.test(value) ? value : undefined) };
}

export function secret<Value>(setting: Setting<Value>): Setting<Value> {
  return { ...setting, secret: true };
}

export function integer<Fallback extends number | undefined>(
  fallback: Fallback,
  [min, max]: [number, number],
  description: string,
): Setting<number | Fallback> {
  return {
    description,
    fallback,
    expected: `a whole number from ${min} to ${max}`,
    parse: (value) => (/^\d+$/.test(value) && Number(value) >= min && Number(value) <= max ? Number(value) : undefined),
  };
}

export function choice<const Option extends string, Fallback extends NoInfer<Option> | undefined>(
  options: readonly Option[],
  fallback: Fallback,
  description: string,
): Setting<Option | Fallback> {
  return {
    description,
    fallback,
    expected: `one of ${options.join(', ')}`,
    parse: (value) => options.find((option) => option === value.toLowerCase()),
  };
}

export function toggle(fallback: boolean, description: string): Setting<boolean> {
  const parse = (value: string): boolean | undefined => {
    if (/^(on|true|yes|1)$/i.test(value)) return true;
    return /^(off|false|no|0)$/i.test(value) ? false : undefined;
  };
  return { description, fallback, expected: 'on or off', parse };
}

export function list(fallback: string[], description: string): Setting<string[]> {
  return { description, fallback, expected: 'a comma-separated list', parse: splitList };
}

export function nameList(description: string): Setting<string[]> {
  const parse = (value: string): string[] | undefined => {
    const names = [...new Set(splitList(value.toLowerCase()))].sort();
    return names.every((name) => /^[\w-]+$/.test(name)) ? names : undefined;
  };
  return { description, fallback: [], expected: 'comma-separated names, of letters, digits, _ and -', parse };
}

export function cidrList(description: string): Setting<string[]> {
  const parse = (value: string): string[] | undefined => {
    const cidrs = splitList(value).map(normalizeCidr);
    return cidrs.every((cidr) => cidr !== undefined) ? cidrs : undefined;
  };
  return { description, fallback: [], expected: 'comma-separated CIDR blocks, such as 10.0.0.0/8', parse };
}

function splitList(value: string): string[] {
  return value.split(/[\s,]+/).filter(Boolean);
}
