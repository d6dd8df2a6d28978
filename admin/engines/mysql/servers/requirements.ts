/** What a server must offer before it is given tenants. */
import type { Connection } from 'mysql2/promise';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { MAX_BUFFER_BYTES } from '../../../../shared/engines/mysql/buffers.js';
import { loginPassword } from '../../../../shared/engines/mysql/roles.js';
import { messageOf } from '../../../../shared/errors.js';
import { randomHex } from '../../../../shared/secrets/tokens.js';
import type { Shortfalls } from '../../../engine/servers.js';
import { rows } from './connections.js';
import { withQuickConnection } from './probe.js';

export type Variables = Record<string, string | undefined>;

/** 8.0.26 has read-only databases, and calls replication's parts by their present names. */
const SUPPORTED = /^(8\.0\.(2[6-9]|[3-9]\d)|8\.4\.|9\.)/;
const LEAST_CONNECTIONS = 20;

const REQUIRED: [name: string, value: string, purpose: string][] = [
  ['log_bin', 'ON', 'for live moves and recovery'],
  ['binlog_format', 'ROW', 'for live moves and recovery'],
  ['binlog_row_image', 'FULL', 'for live moves and recovery'],
  ['binlog_transaction_compression', 'OFF', 'for live moves and recovery'],
  ['performance_schema', 'ON', "to read a session's state"],
  ['log_bin_trust_function_creators', 'ON', 'for triggers and functions'],
  ['mandatory_roles', '', "since every tenant's login would have those roles"],
];

const ADVISED: [name: string, value: string, otherwise: string][] = [
  ['innodb_flush_log_at_trx_commit', '1', 'a crash can lose acknowledged writes'],
  ['lower_case_table_names', '0', "tables' names may change case when a database comes or goes"],
  ['sync_binlog', '1', 'a crash can leave acknowledged writes out of the binary log'],
];

/** Rights that only a whole `GRANT ALL ON *.* … WITH GRANT OPTION` is likely to give together. */
const SUPERUSER = `SELECT COUNT(DISTINCT PRIVILEGE_TYPE) = 6 AS granted FROM information_schema.USER_PRIVILEGES
  WHERE REPLACE(GRANTEE, '''', '') = CURRENT_USER()
  AND IS_GRANTABLE = 'YES' AND PRIVILEGE_TYPE IN ('SUPER', 'CREATE USER', 'SELECT', 'PROCESS', 'RELOAD', 'REPLICATION SLAVE')`;

/** Grants that were written for the other meaning of `_`. They then match too many databases, or none. */
const MISREAD_GRANTS = `SELECT 1 FROM mysql.db
  WHERE User REGEXP '^td_[0-9a-f]+_owner$' AND (INSTR(Db, CHAR(92)) > 0) = @@partial_revokes LIMIT 1`;

export async function readVariables(connection: Connection): Promise<Variables> {
  const listed = await rows<{ Variable_name: string; Value: string }>(connection, 'SHOW GLOBAL VARIABLES');
  return Object.fromEntries(listed.map(({ Variable_name, Value }) => [Variable_name, Value]));
}

/** The backends that proxies may hold on a server, leaving room for the control plane. */
export function backendBudget(maxConnections: number): number {
  return Math.max(maxConnections - Math.min(Math.max(Math.round(maxConnections * 0.25), 12), 50), 1);
}

export async function checkRequirements(
  connection: Connection,
  login: ServerLogin,
  variables: Variables,
): Promise<Shortfalls> {
  const { version = '', version_comment = '' } = variables;
  if (/MariaDB/i.test(version + version_comment)) {
    return {
      missing: [`it must be MySQL, not MariaDB (${version}), which has other logins and replication`],
      warnings: [],
    };
  }
  if (!SUPPORTED.test(version)) {
    return { missing: [`its version must be 8.0 (from 8.0.26), 8.4 or 9, not ${version}`], warnings: [] };
  }
  const differs = ([name, value]: [string, string, string]): boolean => (variables[name] ?? value) !== value;
  const missing = REQUIRED.filter(differs).map(
    ([name, value, purpose]) => `${name} must be ${value || 'empty'}, ${purpose}`,
  );
  const warnings = ADVISED.filter(differs).map(
    ([name, value, otherwise]) => `${name} is not ${value}, so ${otherwise}.`,
  );
  if (!(await capsBuffers(connection))) {
    warnings.push(
      "maximum_sort_buffer_size is unset or over 256M, so a tenant's routine can take the server's memory.",
    );
  }
  if (Number(variables.max_connections) < LEAST_CONNECTIONS)
    missing.push(`max_connections must be at least ${LEAST_CONNECTIONS}`);
  if (variables.read_only !== 'OFF') missing.push('it must be a primary, not a read-only replica');
  const [superuser] = await rows<{ granted: number }>(connection, SUPERUSER);
  if (!superuser?.granted) missing.push(`${login.user} must have ALL PRIVILEGES ON *.* WITH GRANT OPTION`);
  else if ((await rows(connection, MISREAD_GRANTS)).length > 0) {
    missing.push("partial_revokes must be as it was when tenants' grants were made");
  }
  if (missing.length === 0) missing.push(...(await tryNewLogin(connection, login)));
  return { missing, warnings };
}

/** No variable shows a maximum, so one is tried. */
async function capsBuffers(connection: Connection): Promise<boolean> {
  const ask = `SELECT /*+ SET_VAR(sort_buffer_size = ${2 * MAX_BUFFER_BYTES}) */ @@sort_buffer_size AS bytes`;
  return Number((await rows<{ bytes: string }>(connection, ask))[0]?.bytes) <= MAX_BUFFER_BYTES;
}

/** Logs in as a new account, as every tenant will. An anonymous account or a password policy can stand in the way. */
async function tryNewLogin(connection: Connection, { address }: ServerLogin): Promise<string[]> {
  const [user, password] = [`td_probe_${randomHex(6)}`, loginPassword(randomHex(32), 'read')];
  try {
    await connection.query(`CREATE USER '${user}'@'%' IDENTIFIED WITH caching_sha2_password BY '${password}'`);
    await withQuickConnection({ address, user, password, database: '' }, async () => {});
    return [];
  } catch (error) {
    return [`a new account with caching_sha2_password must be able to log in (${messageOf(error)})`];
  } finally {
    await connection.query(`DROP USER IF EXISTS '${user}'@'%'`);
  }
}
