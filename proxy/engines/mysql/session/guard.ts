import { denyAccess, type Grant } from '../../../../shared/access.js';
import { MAX_BUFFER_BYTES } from '../../../../shared/engines/mysql/buffers.js';
import { ER, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import { PROGRESS_TABLE } from '../../../../shared/engines/mysql/own-table.js';
import { type Facts, MAX_TOKENS, type Setting } from '../../../../shared/engines/mysql/sql/scan.js';
import { overQuotaText, type Route } from '../../../routing/route.js';

/** The variables that say how much of the server's memory one session may take. */
const SIZES_MEMORY = /_(buffer|buff|table|cache|block|prealloc|mem)_size$|^$/;
const ADDS_DATA = /^(INSERT|REPLACE|UPDATE|LOAD |CREATE (TABLE|INDEX)|ALTER TABLE)/;
/** Grants tell whether the table is a temporary one. */
const MAY_TARGET_TEMPORARY = /^(DROP|ALTER) TABLE|INDEX$/;
const OWN_TABLE = new RegExp(PROGRESS_TABLE, 'i');

export interface Asker {
  grant: Grant;
  channel: 'wire' | 'http';
  route: Route;
  madeTemporaryTable: boolean;
}

/** Why a client may not run a statement. Only listed kinds may run; grants would stop most others too, less helpfully. */
export function refuseStatement(asker: Asker, facts: Facts, text: string): MysqlError | undefined {
  const { grant, channel, route } = asker;
  const { kind } = facts;
  if (kind === 'UNKNOWN') return syntaxError(text);
  if (facts.tooLong) {
    const message = `a statement that sets variables or uses named locks may have ${MAX_TOKENS} tokens`;
    return new MysqlError(ER.outOfResources, message, 'Send it in parts.');
  }
  if (facts.unclear) {
    const hint = 'Put names that are not ASCII in backticks, or use utf8mb4.';
    return new MysqlError(ER.syntax, `this ${kind} cannot be checked in the connection's character set`, hint);
  }
  const need = asker.madeTemporaryTable && MAY_TARGET_TEMPORARY.test(kind) ? 'temp' : facts.need;
  const denial = denyAccess(grant, route, channel, need);
  if (denial === 'ddl-on-tenant') {
    return new MysqlError(ER.commandDenied, `DDL not allowed on tenant databases: ${kind}`, deployHint(route, facts));
  }
  if (denial === 'server-wide') {
    return new MysqlError(
      ER.privilegeNeeded,
      `${kind} is not allowed: it reaches beyond this database`,
      serverHint(kind),
    );
  }
  if (denial) return roleTooWeak(grant, kind, need === 'ddl' ? 'admin' : 'write');
  if (kind.endsWith(' VIEW') && facts.calls?.has('get_lock')) {
    const message = "GET_LOCK is not allowed in a view, where its name would be the whole server's";
    return new MysqlError(ER.privilegeNeeded, message, 'Call it from a function.');
  }
  if (route.overQuota && ADDS_DATA.test(kind)) return overQuota(route, kind);
  if (route.kind !== 'workspace' && OWN_TABLE.test(text)) {
    return new MysqlError(ER.noSuchTable, `Table '${route.name}.${PROGRESS_TABLE}' doesn't exist`);
  }
  if (grant.role === 'read' && (facts.readWrite || facts.settings?.some(liftsReadOnly))) {
    return roleTooWeak(grant, 'a transaction that is not read-only', 'write');
  }
  const greedy = facts.settings?.find(takesTooMuch);
  if (!greedy) return undefined;
  const hint = `Give it a plain number up to ${MAX_BUFFER_BYTES}, or DEFAULT.`;
  return new MysqlError(ER.privilegeNeeded, `${greedy.name || 'SET_VAR'} may not take the server's memory`, hint);
}

export function overQuota(route: Route, what: string): MysqlError {
  const { cause, hint } = overQuotaText(route);
  return new MysqlError(ER.tableFull, `${what} is refused: ${cause}`, hint);
}

export function roleTooWeak({ role }: Grant, what: string, needed: string): MysqlError {
  const hint = `Connect with a credential that has role ${needed}.`;
  return new MysqlError(ER.commandDenied, `permission denied for role ${role}: ${what} needs role ${needed}`, hint);
}

function liftsReadOnly({ name, value = '' }: Setting): boolean {
  return name === 'transaction_read_only' && !/^(on|true|1)$/.test(value);
}

function takesTooMuch({ name, value = '' }: Setting): boolean {
  if (!SIZES_MEMORY.test(name) || value === 'default') return false;
  const [, digits, unit = ''] = /^(\d+)([kmg])?$/.exec(value) ?? [];
  return !(Number(digits) * 1024 ** (unit ? 'kmg'.indexOf(unit) + 1 : 0) <= MAX_BUFFER_BYTES);
}

export function syntaxError(text: string): MysqlError {
  const near = Buffer.from(text.trimStart().slice(0, 80), 'latin1');
  return new MysqlError(
    ER.syntax,
    `You have an error in your SQL syntax; check the manual that corresponds to your MySQL server version for the right syntax to use near '${near}' at line 1`,
  );
}

function deployHint(route: Route, { kind, need }: Facts): string {
  if (need === 'server') return serverHint(kind);
  const [blueprint] = route.name.split('__');
  const deploy = `Change the schema in the workspace's database, ${blueprint}_workspace, then run: tenantry deploy ${blueprint}.`;
  return need === 'temp' ? `For temporary tables, turn on the workspace setting allow_temp_objects. ${deploy}` : deploy;
}

function serverHint(kind: string): string {
  return kind.endsWith(' DATABASE')
    ? "Create a control workspace with POST /workspaces instead, for example as Prisma's shadow database."
    : 'Tenantry manages accounts, databases and the server. Use the admin API for keys and workspaces.';
}
