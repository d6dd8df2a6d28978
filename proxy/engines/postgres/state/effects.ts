import { withoutStrings } from '../../../../shared/engines/postgres/sql/bodies.js';
import { UNKNOWN_NAME } from '../backend/history.js';
import { foldName } from './settings.js';

/** What some code may leave behind in a session. It errs on the side of too much. */
export class Effects {
  readonly settings = new Set<string>();
  /** The custom settings that it may set, if only for its transaction. Their names stay behind. */
  readonly customSettings = new Set<string>();
  /** It may set a setting whose name is computed, or reset them all. */
  unknownSetting = false;
  resetsAll = false;
  /** It may make or drop something that keeps a backend: a LISTEN, an advisory lock, a cursor, a temporary object. */
  movableState = false;
  /** It may take a session-level advisory lock. */
  locks = false;
  /** It may leave state that can be neither found nor cleared, such as a random seed. */
  opaque = false;
  /** It runs SQL that it is given. */
  dynamic = false;
  sequences = false;

  get none(): boolean {
    const { unknownSetting, resetsAll, movableState, opaque, dynamic, sequences } = this;
    return this.settings.size === 0 && !(unknownSetting || resetsAll || movableState || opaque || dynamic || sequences);
  }

  /** Returns whether that added anything. */
  add(other: Effects): boolean {
    let grew = false;
    for (const flag of FLAGS) {
      grew ||= other[flag] && !this[flag];
      this[flag] ||= other[flag];
    }
    const before = this.settings.size + this.customSettings.size;
    for (const name of other.customSettings) this.customSettings.add(name);
    for (const name of other.settings) this.settings.add(name);
    return grew || this.settings.size + this.customSettings.size > before;
  }
}

const FLAGS = ['unknownSetting', 'resetsAll', 'movableState', 'locks', 'opaque', 'dynamic', 'sequences'] as const;

const COMMENT = /--[^\n]{0,4096}|\/\*[\s\S]{0,4096}?\*\//g;
/** Where a statement can begin: not after a table's name, as the SET of an UPDATE does, nor in an appended string. */
const OPENING = String.raw`(?:^|[;$]|(?<!\|\|\s{0,64})'|\b(?:begin|atomic|then|else|loop)\s)\s{0,1024}`;
const NAME = String.raw`[\w$\x80-\xff."]`;
const SET = new RegExp(
  String.raw`${OPENING}(?:re)?set\s+(?!(?:local|transaction|constraints)\s)(?:session\s+)?(${NAME}*)(.?)`,
  'gis',
);
const SET_CUSTOM = new RegExp(String.raw`${OPENING}set\s+(?:local\s+|session\s+)?(${NAME}+\.${NAME}+)`, 'gis');
const SET_CONFIG = /\bset_config"?\s*\(/gi;
const LITERAL_NAME = new RegExp(String.raw`^\s*'+(${NAME}+)'+\s*(?:::\s*\w+\s*)?,`);
const MOVABLE_STATE =
  /\b(?:(?:un)?listen|temp|temporary|pg_temp|hold|refcursor|pg_(?:try_)?advisory_(?:un)?lock\w*)\b/i;
const OPAQUE = new RegExp(
  String.raw`\b(?:setseed|dblink_connect\w*)\b|${OPENING}(?:prepare|deallocate|discard)\s`,
  'i',
);
const SPECIAL_FORMS = new Map([
  ['time', ['timezone']],
  ['names', ['client_encoding']],
  ['schema', ['search_path']],
  ['xml', ['xmloption']],
  ['authorization', ['role']],
  ['characteristics', ['isolation', 'read_only', 'deferrable'].map((name) => `default_transaction_${name}`)],
]);
const CALL = /([\w$\x80-\xff]{1,63})"?\s{0,64}\(/g;
const MAX_ARGUMENT_BYTES = 4_096;

/** Reads the body of a function or a DO block, in any language. Its strings count too where they may be run. */
export function effectsOfCode(code: string, stringsRun = false): Effects {
  const effects = new Effects();
  // What looks like a comment may be part of a string, so both readings count.
  const readings = new Set([code, code.replace(COMMENT, ' ')]);
  const bare = withoutStrings(code);
  effects.dynamic = /\b(?:execute|spi_exec\w*)\b/i.test(bare ?? code);
  for (const text of stringsRun || effects.dynamic || bare === undefined ? readings : [bare]) {
    for (const [, word = '', next] of text.matchAll(SET)) {
      const name = foldName(word.replaceAll('"', ''));
      if (name === 'all') effects.resetsAll = true;
      else if (name === '' || name.endsWith('.') || next === '%' || name.endsWith('_')) effects.unknownSetting = true;
      else for (const each of SPECIAL_FORMS.get(name) ?? [name]) effects.settings.add(each);
    }
    for (const [, word = ''] of text.matchAll(SET_CUSTOM))
      effects.customSettings.add(foldName(word.replaceAll('"', '')));
    effects.unknownSetting ||= /\bupdate\s+(?:pg_catalog\.)?pg_settings\b/i.test(text);
    effects.opaque ||= OPAQUE.test(text);
  }
  for (const text of readings) {
    for (const { index, 0: call } of text.matchAll(SET_CONFIG)) {
      const rest = text.slice(index + call.length, index + MAX_ARGUMENT_BYTES);
      const name = LITERAL_NAME.exec(rest)?.[1];
      if (!name || name.includes('.')) effects.customSettings.add(foldName(name ?? UNKNOWN_NAME));
      if (/,\s*true\s*$/i.test(argumentsOf(rest))) continue;
      if (name) effects.settings.add(foldName(name));
      else effects.unknownSetting = true;
    }
  }
  effects.movableState = MOVABLE_STATE.test(code);
  effects.locks = /\bpg_(try_)?advisory_lock/i.test(bare ?? code) && !/\bpg_advisory_unlock/i.test(code);
  effects.sequences = /\b(?:nextval|setval)\b/i.test(code);
  return effects;
}

/** The names that `code` may call, in lower case. */
export function callsOfCode(code: string): Set<string> {
  return new Set(Array.from(code.matchAll(CALL), ([, name = '']) => foldName(name)));
}

/** The text up to the parenthesis that closes a call, or nothing if there is none. */
function argumentsOf(rest: string): string {
  let depth = 0;
  for (const { index, 0: token } of rest.matchAll(/'[^']*'|[()]/g)) {
    if (token === '(') depth++;
    else if (token === ')' && --depth < 0) return rest.slice(0, index);
  }
  return '';
}
