import type { Backend } from '../backend/backend.js';
import { OwnStatement } from '../backend/backend-statements.js';
import type { Audience } from '../backend/replies.js';
import type { Schema } from './schemas.js';
import { type Findings, type Pin, PROBED_PINS, type Probe } from './session-state.js';
import type { Settings } from './settings.js';
import { fromHex } from './survey.js';

/** Text crosses as bytes in both directions, so that neither quoting nor the client's encoding can alter it. */
const decode = (bytes: string): string => `pg_catalog.convert_from(${bytes}, 'UTF8')`;

const BEGIN = new OwnStatement('tenantry:begin', 'BEGIN ISOLATION LEVEL READ COMMITTED');
const RESET_ALL = new OwnStatement('tenantry:reset', 'RESET ALL');
const RESET_ROLE = new OwnStatement('tenantry:role', 'RESET ROLE');
const DISCARD_SEQUENCES = new OwnStatement('tenantry:sequences', 'DISCARD SEQUENCES');
/** What else a trigger, view or policy can leave, of which the survey does not know yet. */
const DROP_UNKNOWN = ['CLOSE ALL', 'UNLISTEN *', 'DISCARD TEMP', 'SELECT pg_catalog.pg_advisory_unlock_all()'].map(
  (sql, index) => new OwnStatement(`tenantry:drop-${index}`, sql),
);
const COMMIT = new OwnStatement('tenantry:commit', 'COMMIT');
const SET = new OwnStatement('tenantry:set', `SELECT pg_catalog.set_config(${decode('$1')}, ${decode('$2')}, false)`);

const PIN_CONDITIONS: Record<(typeof PROBED_PINS)[number], string> = {
  listen: 'pg_catalog.pg_listening_channels()',
  advisory_lock: `pg_catalog.pg_lock_status() WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid()`,
  cursor: 'pg_catalog.pg_cursor() WHERE is_holdable',
  temp: `pg_catalog.pg_depend WHERE refclassid = 2615 AND refobjid = pg_catalog.pg_my_temp_schema()`,
};

/**
 * Clears what the last client can have left on `backend` and puts `settings` in place. It commits by itself, so that
 * the client cannot roll it back, and sends no Sync, so that PostgreSQL skips the client's batch behind it if any of it
 * fails.
 */
export function handOver(backend: Backend, client: object, settings: Settings, schema?: Schema): void {
  const { statements, history, tracesOf } = backend;
  const foreignTraces = tracesOf !== undefined && tracesOf !== client;
  const changesHands = (history.lastClient ?? client) !== client;
  history.generation = schema?.generation ?? -1;
  // Earlier clients have left nothing only if the survey that said so still holds.
  const outdated = history.firstGeneration !== history.generation && (history.firstClient ?? client) !== client;
  const inDoubt =
    outdated ||
    (changesHands && (history.firstGeneration !== history.generation || !schema?.vouches(performance.now())));
  history.lastClient = client;
  if (inDoubt || !history.firstClient) {
    history.firstClient = client;
    history.firstGeneration = history.generation;
  }
  const unclean = inDoubt || (foreignTraces && history.ranCode);
  const resets = unclean || backend.settingsKey !== settings.key;
  if (!resets && !foreignTraces) return;
  backend.settingUp = true;
  backend.provisional++;
  statements.run(BEGIN, 'proxy');
  if (resets && (unclean || backend.settingsKey !== '')) {
    statements.run(RESET_ALL, 'proxy');
    statements.run(RESET_ROLE, 'proxy');
    history.ranCode = false;
  }
  if (foreignTraces || (inDoubt && tracesOf !== client)) {
    statements.run(DISCARD_SEQUENCES, 'proxy');
    backend.tracesOf = undefined;
  }
  if (inDoubt) for (const statement of DROP_UNKNOWN) statements.run(statement, 'proxy');
  if (resets) {
    applySettings(backend, settings.values, 'proxy');
    for (const name of settings.values.keys())
      if (name.includes('.')) history.noteCustomSetting(name, performance.now());
  }
  statements.run(COMMIT, 'proxy').onEnd = () => {
    backend.settingUp = false;
    backend.provisional--;
  };
  backend.settingsKey = settings.key;
}

/** Puts start-up values back, behind a statement that resets them. */
export function restoreSettings(backend: Backend, values: ReadonlyMap<string, string>): void {
  applySettings(backend, values, 'errors');
}

/** The same behind an Execute of DISCARD ALL, which drops the proxy's routines too, and commits at once. */
export function restoreAfterDiscard(backend: Backend, values: ReadonlyMap<string, string>): void {
  const { statements } = backend;
  for (const { name } of [BEGIN, SET, COMMIT]) statements.vacate(name);
  statements.run(BEGIN, 'errors');
  restoreSettings(backend, values);
  statements.run(COMMIT, 'errors');
}

function applySettings(backend: Backend, values: ReadonlyMap<string, string>, audience: Audience): void {
  const set = (name: string, value: string): void => {
    const parameters = [Buffer.from(name, 'latin1'), Buffer.from(value, 'latin1')];
    backend.statements.run(SET, audience, parameters);
  };
  for (const [name, value] of values) if (name !== 'role') set(name, value);
  // Last, since the role may lack the right to set the others.
  const role = values.get('role');
  if (role !== undefined) set('role', role);
}

/** Reads back what a transaction may have changed. Gives undefined when the backend fails to answer. */
export async function runProbe(backend: Backend, probe: Probe): Promise<Findings | undefined> {
  const { settings, pins } = probe;
  const selects = pins
    ? PROBED_PINS.map((pin) => `SELECT '${pin}', NULL WHERE EXISTS (SELECT FROM ${PIN_CONDITIONS[pin]})`)
    : [];
  if (settings.length > 0) selects.push(selectSettings(settings));
  const findings: Findings = { settings: new Map(), pins: [] };
  const rows = selects.length > 0 ? await backend.ask(selects.join('; ')) : [];
  if (!rows) return undefined;
  for (const [key, value] of rows) {
    const name = settings[Number(key) - 1];
    if (name === undefined) findings.pins.push(key as Pin);
    else findings.settings.set(name, value === null ? null : fromHex(value));
  }
  if (probe.statements && (await hasStrayStatements(backend))) findings.pins.push('opaque');
  return findings;
}

/** Whether dynamic SQL has prepared a statement. If it has dropped some, the backend merely serves no other client. */
async function hasStrayStatements(backend: Backend): Promise<boolean> {
  const rows = await backend.ask('SELECT name FROM pg_catalog.pg_prepared_statement()');
  const { held, count } = backend.statements;
  const stray = rows?.some(([name]) => !held.get(name ?? '')) ?? false;
  backend.spoiled ||= stray || rows?.length !== count;
  return stray;
}

/** Custom settings and `role` are hidden from `pg_settings`, which is slow and so is read only for the others. */
function selectSettings(names: string[]): string {
  const literals = names.map((name) => `pg_catalog.decode('${Buffer.from(name, 'latin1').toString('hex')}', 'hex')`);
  return `
    SELECT place, pg_catalog.encode(pg_catalog.convert_to(
      CASE WHEN 'NO_SHOW_ALL' = ANY (pg_catalog.pg_settings_get_flags(wanted)) THEN pg_catalog.current_setting(wanted)
      ELSE (SELECT setting FROM pg_catalog.pg_show_all_settings() WHERE source = 'session' AND pg_catalog.lower(name COLLATE "C") = wanted)
      END, 'UTF8'), 'hex')
    FROM pg_catalog.unnest(ARRAY[${literals.map(decode)}]) WITH ORDINALITY AS names (wanted, place)`;
}
