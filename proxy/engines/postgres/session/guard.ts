import { denyAccess, type Grant, type Need } from '../../../../shared/access.js';
import type { SettingChange, StatementFacts } from '../../../../shared/engines/postgres/sql/facts.js';
import { MAX_FACTS, TOO_LARGE } from '../../../../shared/engines/postgres/sql/scan.js';
import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { overQuotaText, type Route } from '../../../routing/route.js';
import { type ReportedParameters, SAFE_ENCODING } from '../backend/reported-parameters.js';
import type { Sql } from '../sql/sql.js';
import { type SessionState, settingName } from '../state/session-state.js';
import { tooManySettings } from '../state/settings.js';
import { UNRUNNABLE } from './errors.js';

const TRUE = /^(on|t|true|y|yes|1)$/i;
/**
 * A quote that a backslash escapes only without `standard_conforming_strings`, or a symbol that in SJIS, BIG5, GBK and
 * their kin is the second byte of a character.
 */
const AMBIGUOUS = /\\'|[\x80-\xff][@[-^`{-~]/;
/** By object id, as FunctionCall messages name them. */
const LARGE_OBJECT_READERS = new Set([952, 953, 954, 956, 958, 3170, 3171, 3458, 3459]);
const LARGE_OBJECT_ADDERS = new Set([715, 955, 957, 3457, 3460]);
const LARGE_OBJECT_REMOVERS = new Set([964, 1004, 3172]);

/** Where the values of a Bind are not yet known. */
export const UNBOUND: (Buffer | null)[] = [];

/** Says why one client may not run a statement. PostgreSQL's grants would stop most of these too, less helpfully. */
export class Guard {
  /** The server may read text differently from the scan: it said so, or a statement on its way may make it so. */
  #oddLexing = false;
  /** Something has been sent to run since the server last reported its parameters. A mere COMMIT can change them. */
  unreported = false;
  /** The reason for the failing statement that ends a Query which `upToRefusal` has cut short. */
  deferred: Refusal | undefined = undefined;

  constructor(
    private readonly grant: Grant,
    private readonly channel: 'wire' | 'http',
    private readonly state: SessionState,
  ) {}

  refuseStartup(): Refusal | undefined {
    const changes = [...this.state.startup.values].map(([name, value]) => ({ name, value, local: false }));
    this.#oddLexing = changes.some((change) => bendsLexing(change.name, change));
    const lifts = this.grant.role === 'read' && changes.some((change) => liftsReadOnly(change.name, change));
    return lifts ? mustStayReadOnly() : undefined;
  }

  /** Called when the backend has answered everything, so that what it reports is the truth. */
  trust(parameters: ReportedParameters): void {
    this.unreported = false;
    this.#oddLexing = parameters.oddLexing;
  }

  /** Whether the statements that a Query holds depend on settings that the server has yet to report. */
  cannotReadYet(route: Route, sql: Sql): boolean {
    return this.unreported && this.#mayMisread(route, sql);
  }

  refuse(route: Route, sql: Sql, parameters?: (Buffer | null)[]): Refusal | undefined {
    if (this.#oddLexing && this.#mayMisread(route, sql)) return ambiguousText();
    if (sql.inert) return undefined;
    let hasTemp = this.state.madeTempObjects;
    const changes: SettingChange[] = [];
    for (const statement of sql.facts.statements) {
      const refusal = this.#refuseNeed(route, statement, hasTemp) ?? this.#readSettings(statement, changes, parameters);
      if (refusal) return refusal;
      if (statement.addsData && route.overQuota) return overQuota(route, statement.kind);
      hasTemp ||= statement.need === 'temp';
    }
    return changes.length === 0 || this.state.hasRoomFor(changes) ? undefined : tooManySettings();
  }

  /** A refusal that lets the statements before it run. A migration that is sent to a tenant by mistake gets none. */
  refuseInTurn(route: Route, statement: StatementFacts): Refusal | undefined {
    if (this.channel !== 'wire' || statement.kind === TOO_LARGE) return undefined;
    return statement.need === 'server' || route.kind !== 'tenant'
      ? this.#refuseNeed(route, statement, true)
      : undefined;
  }

  refuseFunctionCall(route: Route, id: number): Refusal | undefined {
    if (LARGE_OBJECT_READERS.has(id)) return undefined;
    if (LARGE_OBJECT_ADDERS.has(id) && route.overQuota) return overQuota(route, 'writing a large object');
    return this.#refuseNeed(route, { kind: 'this function call', need: 'write' }, false);
  }

  /** Gives the proxy's own words for an error by which PostgreSQL enforced one of these rules. */
  explain(route: Route, sqlstate: string, message: string, sql: Sql | undefined): Refusal | undefined {
    if (sqlstate === '25006' && this.grant.role === 'read') {
      return new WireError(SQLSTATE.insufficientPrivilege, message, roleHint('write'));
    }
    if (this.deferred && sqlstate === '42703' && message.includes(UNRUNNABLE.slice(1, -1))) return this.deferred;
    if (sqlstate !== SQLSTATE.insufficientPrivilege) return undefined;
    if (sql?.createsExtension && message.startsWith('permission denied to create extension'))
      return new WireError(sqlstate, message, 'The operator can allow it, by naming it in TENANTRY_EXTENSIONS.');
    const statement = sql?.facts.statements.find(({ mayTargetTemp }) => mayTargetTemp);
    return statement && this.#refuseNeed(route, statement, false);
  }

  #mayMisread(route: Route, sql: Sql): boolean {
    return AMBIGUOUS.test(sql.text) && denyAccess(this.grant, route, this.channel, 'ddl') !== undefined;
  }

  #refuseNeed(
    route: Route,
    statement: Pick<StatementFacts, 'kind' | 'need' | 'call' | 'mayTargetTemp'>,
    hasTemp: boolean,
  ): Refusal | undefined {
    const { need, call, mayTargetTemp } = statement;
    const kind = call ? `${statement.kind} with ${call}()` : statement.kind;
    if (statement.kind === TOO_LARGE) {
      const message = `one SQL text may hold ${MAX_FACTS} statements and distinct names`;
      return new WireError(SQLSTATE.programLimitExceeded, message, 'Send it in parts.');
    }
    // It runs in a form that can only fail, as it does on a server without prepared transactions.
    if (kind === 'PREPARE TRANSACTION' && this.channel === 'wire') return undefined;
    const denial = denyAccess(this.grant, route, this.channel, mayTargetTemp && hasTemp ? 'temp' : need);
    if (!denial) return undefined;
    const refuse = (message: string, hint: string): Refusal =>
      new WireError(SQLSTATE.insufficientPrivilege, message, hint);
    if (denial === 'ddl-on-tenant')
      return refuse(`DDL not allowed on tenant databases: ${kind}`, deployHint(route, need, kind));
    if (denial === 'server-wide')
      return refuse(`${kind} is not allowed: it reaches beyond this database`, serverHint(kind));
    const needed = need === 'ddl' || need === 'server' ? 'admin' : 'write';
    return refuse(`permission denied for role ${this.grant.role}: ${kind} needs role ${needed}`, roleHint(needed));
  }

  /** Adds the statement's settings to `changes`, unless one of them must be refused. */
  #readSettings(
    statement: StatementFacts,
    changes: SettingChange[],
    parameters?: (Buffer | null)[],
  ): Refusal | undefined {
    const readOnly = this.grant.role === 'read';
    if (readOnly && statement.liftsReadOnly) return mustStayReadOnly();
    if (!statement.settings) return undefined;
    for (const change of statement.settings) {
      if (parameters === UNBOUND && typeof change.name === 'number') continue;
      const name = settingName(change, parameters);
      if (readOnly && liftsReadOnly(name, change)) return mustStayReadOnly();
      this.#oddLexing ||= bendsLexing(name, change);
      changes.push({ ...change, name });
    }
    return undefined;
  }
}

export function isLargeObjectFunction(id: number): boolean {
  return LARGE_OBJECT_READERS.has(id) || LARGE_OBJECT_ADDERS.has(id) || LARGE_OBJECT_REMOVERS.has(id);
}

export function mustStayReadOnly(): Refusal {
  const message = 'permission denied for role read: its transactions must stay read-only';
  const hint = 'With this role, set_config needs a name that is a literal or a parameter.';
  return new WireError(SQLSTATE.insufficientPrivilege, message, `${roleHint('write')} ${hint}`);
}

function liftsReadOnly(name: string | null, { value, reset }: SettingChange): boolean {
  if (name === 'default_transaction_read_only' && reset) return false;
  return name === null || (/^(default_)?transaction_read_only$/.test(name) && !TRUE.test(value ?? ''));
}

function bendsLexing(name: string | null, { value = '' }: SettingChange): boolean {
  if (name === 'standard_conforming_strings') return !TRUE.test(value);
  return name === null || (name === 'client_encoding' && !SAFE_ENCODING.test(value));
}

export function ambiguousText(): Refusal {
  return new WireError(
    SQLSTATE.insufficientPrivilege,
    'this SQL text cannot be checked under the present standard_conforming_strings or client_encoding',
    'Pass such values as parameters, or use standard_conforming_strings = on and the UTF8 encoding.',
  );
}

export function overQuota(route: Route, what: string): Refusal {
  const { cause, hint } = overQuotaText(route);
  return new WireError(SQLSTATE.diskFull, `${what} is refused: ${cause}`, hint);
}

function roleHint(needed: string): string {
  return `Connect with a credential that has role ${needed}.`;
}

function deployHint(route: Route, need: Need, kind: string): string {
  if (kind === 'CREATE DATABASE') return serverHint(kind);
  const [blueprint] = route.name.split('__');
  const deploy = `Change the schema in the workspace ${blueprint}_workspace, then deploy it with POST /deployments.`;
  if (need === 'server') return `${serverHint(kind)} ${deploy}`;
  if (need === 'temp') return `For temporary objects, turn on the workspace setting allow_temp_objects. ${deploy}`;
  if (kind === 'VACUUM') return `Autovacuum maintains tenants. ${deploy}`;
  if (/^(REFRESH|ANALYZE|REINDEX|CLUSTER)/.test(kind))
    return `Call a SECURITY DEFINER function that runs ${kind}. ${deploy}`;
  return `${deploy} Tenants need no migrate or sync step of their own.`;
}

function serverHint(kind: string): string {
  return kind.endsWith(' DATABASE')
    ? "Create a control workspace with POST /workspaces instead, for example as Prisma's shadow database."
    : 'Tenantry manages roles, databases and the server. Use the admin API for keys and workspaces.';
}
