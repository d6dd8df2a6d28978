import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';

export const MAX_SETTINGS = 1_000;
export const MAX_SETTING_BYTES = 1 << 20;

/** The session settings in which a client differs from a fresh backend, as latin1 of their UTF-8. Never changed. */
export class Settings {
  /** Equal for equal settings, and empty for none. */
  readonly key: string;
  /** The same, over the settings that can bear on a statement's meaning. */
  readonly meaningKey: string;

  constructor(readonly values: ReadonlyMap<string, string>) {
    const lines = [...values].map(([name, value]) => `${name}\0${value}\0`).sort();
    this.meaningKey = lines.filter((line) => !line.startsWith('application_name\0')).join('');
    this.key = lines.join('');
  }
}

/** The settings of a start-up packet, those in `options` included. */
export function startupSettings(parameters: ReadonlyMap<string, string>): Settings {
  const values = new Map(readOptions(parameters.get('options') ?? ''));
  for (const [name, value] of parameters) if (name !== 'options') values.set(foldName(name), value);
  if (values.size > MAX_SETTINGS) throw tooManySettings();
  return new Settings(values);
}

export function tooManySettings(): Refusal {
  return new WireError(
    SQLSTATE.programLimitExceeded,
    `a connection may change ${MAX_SETTINGS} settings`,
    'Keep values that come and go in one setting, or use SET LOCAL.',
  );
}

export function foldName(name: string): string {
  return name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

function* readOptions(options: string): Generator<[name: string, value: string]> {
  const words = (options.match(/(?:\\.|[^ \t\n\r\f\v\\])+/gs) ?? []).map((word) => word.replace(/\\(.)/gs, '$1'));
  for (let index = 0; index < words.length; index++) {
    const word = words[index] === '-c' ? `-c${words[++index] ?? ''}` : (words[index] as string);
    const [, name, value = ''] = /^-[c-]([^=]+)=(.*)$/s.exec(word) ?? [];
    if (!name) {
      const hint = 'Give each setting as "-c name=value".';
      throw new WireError('42601', `invalid command-line argument for server process: ${word}`, hint);
    }
    yield [foldName(name).replaceAll('-', '_'), value];
  }
}
