import { codeIn } from '../../../../shared/engines/postgres/sql/bodies.js';
import type { SettingChange, StatementFacts } from '../../../../shared/engines/postgres/sql/facts.js';
import { type BackendHistory, TEMP_SCHEMA, UNKNOWN_NAME } from '../backend/history.js';
import { isHarmlessCall, type Sql } from '../sql/sql.js';
import { callsOfCode, Effects, effectsOfCode } from './effects.js';
import { foldName, MAX_SETTING_BYTES, MAX_SETTINGS, Settings } from './settings.js';
import type { Survey, Traces } from './survey.js';

/** The state that a probe finds, and that keeps a backend for as long as it exists. */
export const PROBED_PINS = ['listen', 'advisory_lock', 'cursor', 'temp'] as const;

/**
 * Why a client keeps its backend. `currval`: it is known to call that or `lastval`, and has just written.
 * `nextval`: it has called that, and may be about to.
 * `setting`: it changed one whose name is not known. `opaque`: other state that cannot be read back.
 * `unchecked`: the probe failed, and is tried again after the next transaction.
 */
export type Pin = (typeof PROBED_PINS)[number] | 'currval' | 'nextval' | 'setting' | 'opaque' | 'unchecked';

/** What to ask the backend once a transaction is over. */
export interface Probe {
  settings: string[];
  pins: boolean;
  /** SQL that the proxy never saw may have prepared or dropped statements. */
  statements: boolean;
}

export interface Findings {
  /** Null for a setting that has its default. */
  settings: Map<string, string | null>;
  pins: Pin[];
}

const ADVISORY_CALL = /^pg_(try_)?advisory_(un)?lock/;
const OPAQUE_CALL = /^(setseed|dblink_connect)/;
/** These end with their transaction, or cannot be set. */
const UNTRACKED = /^(transaction_(isolation|read_only|deferrable)|is_superuser|default_with_oids|ssl_reneg\w+)$/;
const BRIEF_PINS: Pin[] = ['currval', 'nextval', 'unchecked'];
const MAX_CALLERS = 32;
const MAX_VALUE_BYTES = 1_024;
/** Longer code is not read: the patterns would hold up other clients. */
const MAX_CODE_BYTES = 256 << 10;

/** What the client ran since its backend was last checked. */
class Activity {
  readonly effects = new Effects();
  readonly calls = new Set<string>();
  /** The texts that call something, in case that turns out to run SQL which they hand it. */
  readonly callers: string[] = [];
  wrote = false;
  drew = false;
  askedCurrval = false;
  ranProcedure = false;
  madeTempRoutine = false;
}

/** What one client has made of its session, as far as the texts that it sent and the probes that followed can tell. */
export class SessionState {
  settings: Settings;
  readonly pins = new Set<Pin>();
  /** It ran DDL that the rest of the proxy has not yet been told of. */
  ranDdl = false;
  /** It has run something other than plain reads. */
  leftTraces = false;
  madeTempObjects = false;
  readTypeCatalog = false;
  /** The most that it can have left since its backend was last checked. Undefined while it has only read. */
  traces: Traces | undefined = undefined;
  /** A statement on its way is counted as a pin already. */
  expectsPin = false;
  /** The custom settings that it has set, as `BackendHistory` names them. */
  customSettings: Set<string> | undefined = undefined;
  #activity: Activity | undefined;
  #usesCurrval = false;
  /** What its temporary routines may do, which no survey knows. */
  #ofTempRoutines: Effects | undefined;
  #nextvalPins = true;
  /** How often it has asked for `currval` since it last wrote, and how often it is expected to. */
  #asks = 0;
  #expectedAsks = 0;

  constructor(readonly startup: Settings) {
    this.settings = startup;
  }

  /** Whether anything but plain reads has run since the last check. */
  get active(): boolean {
    return this.traces !== undefined;
  }

  /** Whether it keeps a backend, or is about to, for more than the moment in which `currval` may follow. */
  get holdsPin(): boolean {
    if (this.pins.size > 0) for (const pin of this.pins) if (!BRIEF_PINS.includes(pin)) return true;
    return this.expectsPin;
  }

  /** Whether something has run that can commit before it has answered at all. */
  get mayHaveCommitted(): boolean {
    return this.ranDdl || this.#activity?.ranProcedure === true;
  }

  /** Whether `settings` may be behind the backend. */
  get settingsInFlux(): boolean {
    const { effects, calls } = this.#activity ?? {};
    return this.pins.has('setting') || (effects !== undefined && (!effects.none || calls?.size !== 0));
  }

  hasRoomFor(changes: readonly SettingChange[]): boolean {
    const known = this.#activity?.effects.settings;
    const added = changes.filter(({ name, local }) => !local && !this.settings.values.has(`${name}`));
    if (added.length === 0) return true;
    const names = new Set([...this.settings.values.keys(), ...(known ?? []), ...added.map(({ name }) => `${name}`)]);
    return names.size <= MAX_SETTINGS;
  }

  /** Called when `sql` is sent to run, whether or not it then succeeds. */
  note(sql: Sql, survey: Survey | undefined, parameters?: (Buffer | null)[]): void {
    if (sql.inert) return;
    const traces = survey?.tracesOf(sql) ?? 'anything';
    if (this.traces !== 'anything' && (traces !== 'nothing' || !this.traces)) this.traces = traces;
    if (traces !== 'anything') return;
    this.#activity ??= new Activity();
    const activity = this.#activity;
    const { statements, calls, catalogs } = sql.facts;
    activity.wrote ||= sql.writes;
    this.readTypeCatalog ||= catalogs.includes('pg_type');
    for (const statement of statements) this.#noteStatement(activity, sql, statement, parameters);
    let callsCode = false;
    for (const name of calls) {
      if (isHarmlessCall(name)) continue;
      callsCode = true;
      this.#noteCall(activity, name, sql);
    }
    if (callsCode && activity.callers.length < MAX_CALLERS) activity.callers.push(sql.text);
    // A value is mostly data, so it may name a setting to read back but never pins.
    for (const value of callsCode && parameters ? parameters : []) {
      if (!value || value.length > MAX_VALUE_BYTES) continue;
      for (const name of effectsOfCode(value.toString('latin1')).settings) {
        if (/^[\w.]+$/.test(name) && name !== 'seed') activity.effects.settings.add(name);
      }
    }
  }

  /** For a FunctionCall message. Only the large-object functions are known by their number. */
  noteFunctionCall(known: boolean): void {
    this.traces = 'anything';
    this.#activity ??= new Activity();
    this.#activity.effects.opaque ||= !known;
  }

  /** After a DISCARD ALL that succeeded. */
  discardedAll(): void {
    for (const pin of ['currval', 'nextval', 'setting', 'opaque'] as const) this.pins.delete(pin);
  }

  /** Gives up the pins that only wait for a `currval`. A client that has never called it is not waited for again. */
  stopAwaitingCurrval(): void {
    if (this.pins.delete('nextval')) this.#nextvalPins = this.#usesCurrval;
    this.pins.delete('currval');
    this.#expectedAsks = this.#asks;
  }

  /** For a client that has its backend to itself anyway. */
  forgetActivity(): void {
    this.#activity = this.traces = undefined;
    this.pins.clear();
  }

  /** Works out what the activity may have changed. Ends it, unless there is something to ask the backend. */
  conclude(survey: Survey, history: BackendHistory): Probe | undefined {
    const { traces } = this;
    if (this.#usesCurrval || this.pins.size > 0) this.#awaitCurrval();
    if (
      !this.#activity &&
      survey.readsAreInert &&
      survey.onAnything.customSettings.size === 0 &&
      (!traces || survey.onWrite.none)
    ) {
      this.traces = undefined;
      return undefined;
    }
    this.#activity ??= new Activity();
    const { effects, calls, callers, wrote, drew, askedCurrval, madeTempRoutine } = this.#activity;
    if (drew && !askedCurrval) this.pins.add('nextval');
    effects.add(survey.onAnything);
    // A write that was plain by an earlier survey has not been noted.
    if (wrote || (traces && traces !== 'anything')) effects.add(survey.onWrite);
    survey.addCalls(effects, calls);
    if (effects.dynamic) for (const text of callers) addCode(effects, text, true);
    if (calls.size > 0 && this.#ofTempRoutines) effects.add(this.#ofTempRoutines);
    if (madeTempRoutine) this.#ofTempRoutines = effects;
    for (const name of effects.customSettings) {
      this.customSettings ??= new Set();
      if (this.customSettings.size < MAX_SETTINGS) this.customSettings.add(name);
      history.noteCustomSetting(name, history.endedAt);
    }
    if (effects.opaque || effects.settings.has('seed')) this.pins.add('opaque');
    if (effects.unknownSetting || effects.settings.size > MAX_SETTINGS) this.pins.add('setting');

    const pins = effects.movableState || effects.dynamic || (this.holdsPin && calls.size > 0);
    if (pins || effects.resetsAll || effects.settings.size > 0) {
      const names = new Set([...effects.settings, ...(effects.resetsAll ? this.settings.values.keys() : [])]);
      const settings = this.pins.has('setting') && !effects.resetsAll ? [] : [...names].filter(isTracked);
      return { settings: settings.slice(0, 2 * MAX_SETTINGS), pins, statements: effects.dynamic };
    }
    this.#activity = this.traces = undefined;
    return undefined;
  }

  /** Takes the answer to a probe. Returns whether the backend now has exactly the client's settings. */
  learn(probe: Probe, findings: Findings): boolean {
    this.#activity = this.traces = undefined;
    if (probe.pins) for (const pin of PROBED_PINS) this.pins.delete(pin);
    for (const pin of findings.pins) this.pins.add(pin);
    this.madeTempObjects ||= this.pins.has('temp');
    if (!this.pins.has('temp')) this.#ofTempRoutines = undefined;
    if (findings.settings.size === 0) return true;

    let exact = true;
    const values = new Map(this.settings.values);
    for (const [name, found] of findings.settings) {
      // On a backend of its own, a client's start-up values would be the defaults.
      const value = found ?? this.startup.values.get(name);
      exact &&= found !== null || value === undefined;
      if (value === undefined) values.delete(name);
      else values.set(name, value);
    }
    const settings = new Settings(values);
    if (settings.key.length > MAX_SETTING_BYTES) this.pins.add('setting');
    else this.settings = settings;
    return exact;
  }

  /** The start-up values that `sql` leaves reset, which PostgreSQL would take for the defaults. */
  startupValuesResetBy(sql: Sql): Map<string, string> | undefined {
    if (sql.inert) return undefined;
    let reset: Map<string, string> | undefined;
    for (const { action, settings = [] } of sql.facts.statements) {
      if (action?.type === 'reset-all' || action?.type === 'discard-all') reset = new Map(this.startup.values);
      for (const { name, local, reset: isReset } of settings) {
        if (typeof name !== 'string' || local) continue;
        const value = this.startup.values.get(name);
        if (isReset && value !== undefined) reset = (reset ?? new Map()).set(name, value);
        else reset?.delete(name);
      }
    }
    return reset?.size ? reset : undefined;
  }

  /** Keeps the backend from a transaction that draws a value up to the one that asks for it. */
  #awaitCurrval(): void {
    const { askedCurrval = false, wrote = false } = this.#activity ?? {};
    const mayHaveDrawn = wrote || this.traces === 'sequences';
    // A write that asks, such as that of a child row, may be one of several.
    if (askedCurrval && !wrote) {
      if (++this.#asks >= this.#expectedAsks) this.stopAwaitingCurrval();
      return;
    }
    this.#asks = 0;
    if (!mayHaveDrawn) this.pins.delete('currval');
    else if (this.#usesCurrval && !askedCurrval) this.pins.add('currval');
  }

  #noteStatement(activity: Activity, sql: Sql, statement: StatementFacts, parameters?: (Buffer | null)[]): void {
    const { effects } = activity;
    const { need, action, settings } = statement;
    if (need !== 'read' && need !== 'write') {
      effects.movableState = true;
      if (need === 'temp') effects.customSettings.add(TEMP_SCHEMA);
      this.madeTempObjects ||= need === 'temp';
      this.ranDdl ||= need !== 'temp';
    }
    for (const change of settings ?? []) {
      const name = settingName(change, parameters);
      if (name === null || name.includes('.')) effects.customSettings.add(name ?? UNKNOWN_NAME);
      if (change.local && name !== 'seed') continue;
      if (name === null) effects.unknownSetting = true;
      else effects.settings.add(name === 'session_authorization' ? 'role' : name);
    }
    const type = action?.type;
    if (type === 'reset-all' || type === 'discard-all') effects.resetsAll = true;
    if (type === 'procedure') activity.ranProcedure = true;
    if (type === 'keep-state') effects.movableState = true;
    if (type === 'drop-state' || type === 'discard-all') effects.movableState ||= this.pins.size > 0;
    const tempRoutine = need === 'temp' && /^CREATE (FUNCTION|PROCEDURE)/.test(statement.kind);
    activity.madeTempRoutine ||= tempRoutine;
    if (tempRoutine || statement.kind === 'DO') {
      const code = sql.text.slice(statement.start, statement.end);
      addCode(effects, code.length > MAX_CODE_BYTES ? code : codeIn(code));
      if (code.length <= MAX_CODE_BYTES) for (const name of callsOfCode(code)) activity.calls.add(name);
    }
  }

  #noteCall(activity: Activity, name: string, sql: Sql): void {
    if (name === 'currval' || name === 'lastval') this.#usesCurrval = activity.askedCurrval = true;
    else if (name === 'nextval' || name === 'setval') {
      const alone = sql.facts.statements.some(({ need, addsData }) => need === 'write' && !addsData);
      activity.drew ||= this.#nextvalPins && alone;
    } else if (ADVISORY_CALL.test(name)) activity.effects.movableState = true;
    else if (OPAQUE_CALL.test(name)) activity.effects.opaque = true;
    else if (name !== 'set_config') activity.calls.add(foldName(name));
  }
}

/** Why `sql` will pin its client, as far as that shows before it runs. */
export function pinOf(sql: Sql, survey: Survey | undefined, parameters?: (Buffer | null)[]): Pin | undefined {
  const { statements, calls } = sql.facts;
  for (const name of calls) {
    const routine = survey?.routines.get(foldName(name));
    if (routine?.locks || /^pg_(try_)?advisory_lock/.test(name)) return 'advisory_lock';
    if (routine?.opaque || OPAQUE_CALL.test(name)) return 'opaque';
    if (routine?.unknownSetting) return 'setting';
  }
  if (sql.plain) return undefined;
  for (const { kind, need, action, settings, start, end } of statements) {
    if (kind === 'DECLARE' && action?.type === 'keep-state') return 'cursor';
    if (settings?.some((change) => !change.local && settingName(change, parameters) === null)) return 'setting';
    const makes = need === 'temp' && /^(CREATE|SELECT)/.test(kind);
    if (makes && !/\bon\s+commit\s+drop\b/i.test(sql.text.slice(start, end))) return 'temp';
  }
  return undefined;
}

/** The name of the setting that `change` is about, or null if it cannot be known. */
export function settingName({ name }: SettingChange, parameters: (Buffer | null)[] | undefined): string | null {
  if (typeof name !== 'number') return name;
  const value = parameters?.[name - 1];
  return value && value.length < 256 ? foldName(value.toString('latin1')) : null;
}

function isTracked(name: string): boolean {
  return name !== 'seed' && !UNTRACKED.test(name);
}

function addCode(effects: Effects, code: string, stringsRun = false): void {
  if (code.length > MAX_CODE_BYTES) effects.opaque = true;
  else effects.add(effectsOfCode(code, stringsRun));
}
