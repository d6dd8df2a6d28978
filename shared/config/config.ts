import { resolve } from 'node:path';
import { isLoopback } from '../addresses.js';
import { SetupError } from '../errors.js';
import type { Setting } from './setting.js';
import { SETTING_GROUPS } from './settings.js';

type Group = (typeof SETTING_GROUPS)[keyof typeof SETTING_GROUPS];
/** The members of a union, as one object. */
type Merged<Union> = (Union extends unknown ? (each: Union) => void : never) extends (all: infer All) => void
  ? All
  : never;

export const SETTINGS: Merged<Group> = Object.assign({}, ...Object.values(SETTING_GROUPS));

export type Config = { readonly [Key in keyof typeof SETTINGS]: (typeof SETTINGS)[Key]['fallback'] };

export function flagName(key: string): string {
  return `--${key.replace(/[A-Z]/g, '-$&').toLowerCase()}`;
}

export function variableName(key: string): string {
  return `TENANTRY_${key.replace(/[A-Z]/g, '_$&').toUpperCase()}`;
}

/** A flag wins over a variable, and an empty value counts as unset. */
export function readConfig(env: NodeJS.ProcessEnv, flags: Record<string, unknown> = {}): Config {
  const entries = Object.entries<Setting<unknown>>(SETTINGS).map(([key, setting]) => {
    const flag = flags[key];
    const [source, given] =
      typeof flag === 'string' ? [flagName(key), flag] : [variableName(key), env[variableName(key)]];
    return [key, readSetting(setting, source, given?.trim())];
  });
  const config = Object.fromEntries(entries) as Config;
  requireDistinctPorts(config);
  return { ...config, dataDir: resolve(config.dataDir) };
}

function requireDistinctPorts(config: Config): void {
  const ports = (
    ['proxyPort', 'directPort', 'mysqlPort', 'mongodbPort', 'redisPort', 'adminPort', 'statusPort'] as const
  ).filter((key) => config[key]);
  for (const key of ports) {
    const other = ports.find((earlier) => config[earlier] === config[key]);
    if (!other || other === key) continue;
    throw new SetupError(
      `${variableName(other)} and ${variableName(key)} are both ${config[key]}; give each its own port.`,
    );
  }
}

function readSetting(setting: Setting<unknown>, source: string, given: string | undefined): unknown {
  if (!given) return setting.fallback;
  const value = setting.parse(given);
  if (value !== undefined) return value;
  throw new SetupError(
    `${source} must be ${setting.expected}${setting.secret ? '' : `, not ${JSON.stringify(given)}`}.`,
  );
}

export function adminSpeaksTls(config: Config): boolean {
  return config.adminTls === 'auto' ? !isLoopback(config.host) : config.adminTls === 'on';
}
