import type { Command } from 'commander';
import { flagName, SETTINGS, variableName } from '../../shared/config/config.js';
import type { Setting } from '../../shared/config/setting.js';

export function addSettingFlags(command: Command): Command {
  for (const [key, { description, fallback }] of Object.entries<Setting<unknown>>(SETTINGS)) {
    const usual = String(fallback ?? '');
    const about = `${description} (${variableName(key)}${usual && `, default ${usual}`})`;
    command.option(`${flagName(key)} <value>`, about, key === 'pgBin' ? collect : String);
  }
  return command;
}

function collect(value: string, earlier?: string): string {
  return earlier ? `${earlier},${value}` : value;
}
