import type { SettingChange } from './facts.js';
import { foldCase } from './names.js';
import { type KeptToken, outline, type StatementReader } from './statement-reader.js';

const LOOK_AHEAD = 48;
const ANY_SETTING: SettingChange = { name: null, local: false };

/** The forms that name a setting by words of their own. */
const SPECIAL_FORMS = Object.entries({
  'time zone': 'timezone',
  'session authorization': 'session_authorization',
  'xml option': 'xmloption',
  names: 'client_encoding',
  schema: 'search_path',
  role: 'role',
});

/** What the SET statement at the reader changes. */
export function changesOfSet(reader: StatementReader): SettingChange[] {
  let pieces = reader.peek(LOOK_AHEAD).slice(1);
  const complete = pieces.length < LOOK_AHEAD - 1;
  const scope = /^(local|session) (?![.=]|(to|from) )(?!(authorization|characteristics) (?![.=]|(to|from) ))/.exec(
    outline(pieces),
  )?.[1];
  if (scope) pieces = pieces.slice(1);
  const local = scope === 'local';
  const line = outline(pieces);

  const [name, rest] = dottedName(pieces);
  if (/^(=|to|from)( |$)/.test(outline(rest))) return [change(name, local, rest.slice(1))];
  if (line.startsWith('session characteristics ')) return transactionDefaults(line, local, complete);
  if (/^(transaction|constraints|catalog) [^.]/.test(line)) return [];
  const special = SPECIAL_FORMS.find(([form]) => `${line} `.startsWith(`${form} `));
  if (!special || !complete) return [ANY_SETTING];
  return [change(special[1], local, pieces.slice(special[0].split(' ').length))];
}

/** What the RESET statement at the reader changes, unless it is RESET ALL. */
export function changeOfReset(reader: StatementReader): SettingChange {
  const pieces = reader.peek(LOOK_AHEAD).slice(1);
  const line = outline(pieces);
  if (pieces.length === LOOK_AHEAD - 1) return ANY_SETTING;
  if (line === 'transaction isolation level') return { name: 'transaction_isolation', local: true, reset: true };
  const special = SPECIAL_FORMS.find(([form]) => form.includes(' ') && form === line);
  return { name: special?.[1] ?? dottedName(pieces)[0], local: false, reset: true };
}

/** What a call of `set_config` changes. The reader is at its opening parenthesis. */
export function changeOfSetConfig(reader: StatementReader, statementStart: number): SettingChange {
  const pieces = reader.peek(LOOK_AHEAD).slice(1);
  const [argument, value, isLocal] = callArguments(pieces);
  const name = isSetIfKnown(reader, statementStart, pieces) ? pieces.at(-1) : argument;
  const local = isLocal?.token === 'word' && isLocal.text === 'true';
  if (name?.token === 'parameter') return { name: Number(name.text?.slice(1)), local };
  if (name?.token !== 'string' || name.text === undefined) return { name: null, local };
  if (value?.token === 'word' && value.text === 'null') return { name: foldCase(name.text), local, reset: true };
  return change(foldCase(name.text), local, value?.token === 'string' ? [value] : [{ token: 'other', text: '' }]);
}

/** The whole statement is pg_dump's way to change a setting that the server may lack, whose name comes last. */
function isSetIfKnown({ bytes, lexer }: StatementReader, statementStart: number, pieces: KeptToken[]): boolean {
  const opening = 'SELECT set_config';
  return (
    lexer.start - statementStart === opening.length &&
    bytes.toString('latin1', statementStart, lexer.start) === opening &&
    outline(pieces) === 'name , ? , false ) from pg_settings where name = ?'
  );
}

/** Each argument that is one token, bare or cast to text; undefined in the place of any other. */
function callArguments(pieces: KeptToken[]): (KeptToken | undefined)[] {
  const found: (KeptToken | undefined)[] = [];
  let start = 0;
  let depth = 0;
  for (const [index, { token, text }] of pieces.entries()) {
    // A comma in ARRAY[…] separates no arguments.
    if (token === '(' || (token === 'other' && text === '[')) depth++;
    else if (token === ')' || (token === 'other' && text === ']')) depth--;
    if (depth > 0 || !(token === ',' || depth < 0)) continue;
    found.push(/^(: : (text|varchar))?$/.test(outline(pieces.slice(start + 1, index))) ? pieces[start] : undefined);
    if (depth < 0) break;
    start = index + 1;
  }
  return found;
}

function dottedName(pieces: KeptToken[]): [name: string, rest: KeptToken[]] {
  let length = 1;
  while (pieces[length]?.token === '.') length += 2;
  const parts = pieces.slice(0, length).map(({ text }) => text);
  return [foldCase(parts.join('')), pieces.slice(length)];
}

function change(name: string, local: boolean, value: KeptToken[]): SettingChange {
  const [only] = value;
  if (!only || outline(value) === 'default') return { name, local, reset: true };
  const plain = value.length === 1 && ['word', 'quoted', 'number', 'string'].includes(only.token);
  // FROM CURRENT keeps the value, whatever it is.
  if (!plain || only.text === undefined || outline(value) === 'current') return { name, local };
  return { name, local, value: foldCase(only.text) };
}

function transactionDefaults(line: string, local: boolean, complete: boolean): SettingChange[] {
  const readOnly = complete && !line.includes('read write') ? { value: 'on' } : {};
  return [
    { modes: /isolation/, name: 'default_transaction_isolation' },
    { modes: /read (only|write)/, name: 'default_transaction_read_only', ...readOnly },
    { modes: /deferrable/, name: 'default_transaction_deferrable' },
  ].flatMap(({ modes, ...setting }) => (!complete || modes.test(line) ? [{ ...setting, local }] : []));
}
