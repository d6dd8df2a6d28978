/** The SQL that shows a client the process ids of clients where PostgreSQL has those of backends. */
import { type Role, roleCovers } from '../../../../shared/access.js';
import type { ClientReport } from '../../../clients/questions.js';
import { SENDER_CHANNEL } from '../listen/senders.js';

/** What is true for one client as its statement is sent. */
export interface ClientContext {
  pid: number;
  role: Role;
  clients: readonly ClientReport[];
  /** Those that the shared backend listens on for it, in `encoding`. */
  channels: readonly string[];
  encoding: string;
}

export interface Signal {
  type: 'cancel' | 'terminate';
  pid: number;
}

/** No client may set this, so the attempt is a way to raise 42501 from within an expression. */
export const FORBIDDEN_SETTING = 'log_transaction_sample_rate';
const DATABASE_ID = '(SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())';
const HIDDEN = '<insufficient privilege>';

const bytes = (text: string): string => `pg_catalog.decode('${Buffer.from(text, 'latin1').toString('hex')}', 'hex')`;
const ids = (clients: readonly ClientReport[]): string => `'{${clients.map(({ pid }) => pid)}}'::pg_catalog.int4[]`;

/** Evaluates `expression` under another value of a setting. Each CASE puts one step before the next. */
function under(name: string, value: string, expression: string): string {
  const after = (setting: string, then: string): string =>
    `CASE WHEN pg_catalog.set_config('${name}', ${setting}, true) IS NOT NULL THEN ${then} END`;
  return `(SELECT ${after('was', 'result')} FROM (SELECT was, ${after(`'${value}'`, expression)} AS result
    FROM pg_catalog.current_setting('${name}') AS was OFFSET 0) AS done)`;
}

/** A workspace's admin acts as the owner, which has no rights over the backends of the admin's own login. */
const asLogin = (expression: string): string => under('role', 'none', expression);

function translate(pid: string, pairs: [from: number, to: number][]): string {
  const table = `'${JSON.stringify(Object.fromEntries(pairs))}'::pg_catalog.jsonb`;
  return `coalesce((${table} ->> ${pid}::pg_catalog.text)::pg_catalog.int4, ${pid})`;
}

function pairs({ clients }: ClientContext): [backend: number, client: number][] {
  return clients.flatMap(({ pid, backendPid }) => (backendPid ? [[backendPid, pid] as [number, number]] : []));
}

/** A view that has a `pid` column, without the rows of other databases. */
export function viewByClient(view: string, context: ClientContext): string {
  const backends = `pid = ANY ('{${pairs(context).map(([backend]) => backend)}}'::pg_catalog.int4[])`;
  const here =
    view === 'pg_locks' ? `database = ${DATABASE_ID}` : view.includes('progress') && `datid = ${DATABASE_ID}`;
  const rows = asLogin(`ARRAY(SELECT one FROM pg_catalog.${view} AS one WHERE ${backends} OR ${here})`);
  return `SELECT shown.* FROM pg_catalog.unnest(${rows}) AS found, pg_catalog.jsonb_populate_record(found,
    pg_catalog.jsonb_build_object('pid', ${translate('found.pid', pairs(context))})) AS shown`;
}

/** `pg_stat_activity`: a row for each client of the database, which its backend fills in if it has one. */
export function activity({ role, clients }: ClientContext): string {
  const rows = clients.map((client) => {
    const changed = new Date(client.changedAt).toISOString();
    const visible = roleCovers(role, client.role);
    const waits = client.state !== 'active' && { wait_event_type: 'Client', wait_event: 'ClientRead' };
    const known = { state: client.state, query_start: changed, state_change: changed, ...waits };
    return {
      backend: client.backendPid,
      // What the proxy knows, for where the server shows nothing.
      guess: visible ? { ...known, backend_type: 'client backend' } : {},
      fact: {
        pid: client.pid,
        usename: client.user,
        application_name: utf8(client.application),
        query: visible ? utf8(client.query) : HIDDEN,
        backend_start: visible ? new Date(client.connectedAt).toISOString() : null,
      },
    };
  });
  const list = `pg_catalog.convert_from(${bytes(Buffer.from(JSON.stringify(rows)).toString('latin1'))}, 'UTF8')`;
  return `SELECT shown.* FROM pg_catalog.jsonb_to_recordset(${list}::pg_catalog.jsonb)
      AS client (backend pg_catalog.int4, guess pg_catalog.jsonb, fact pg_catalog.jsonb)
    LEFT JOIN pg_catalog.unnest(${asLogin(`ARRAY(SELECT one FROM pg_catalog.pg_stat_activity AS one
      WHERE datname = pg_catalog.current_database())`)}) AS found ON found.pid = client.backend,
    pg_catalog.jsonb_populate_record(NULL::pg_catalog.pg_stat_activity, guess
      || CASE WHEN found.state IS NULL THEN '{}' ELSE pg_catalog.to_jsonb(found) - 'query' END || fact
      || pg_catalog.jsonb_build_object('datname', pg_catalog.current_database(),
        'datid', ${DATABASE_ID},
        'usesysid', pg_catalog.to_regrole(fact ->> 'usename')::pg_catalog.oid)) AS shown`;
}

function utf8(text: string): string {
  return Buffer.from(text, 'latin1').toString().replaceAll('\0', '');
}

/** `pg_blocking_pids(target)`. */
export function blockers(context: ClientContext): string {
  const reversed = pairs(context).map(([backend, client]): [number, number] => [client, backend]);
  return `ARRAY(SELECT ${translate('blocker', pairs(context))}
    FROM pg_catalog.unnest(pg_catalog.pg_blocking_pids(${translate('target', reversed)})) AS blocker)`;
}

/**
 * `pg_cancel_backend(target)` or `pg_terminate_backend(target)`. Only the proxy knows which backend a client has at
 * that moment, if any. So the statement signals a process that cannot exist, and the server's warning about that,
 * which it sends at once, tells the proxy what to do: see `readSignal`.
 */
export function signal(name: string, hasTimeout: boolean, { pid, role, clients }: ClientContext): string {
  const others = clients.filter((client) => client.pid !== pid);
  const allowed = others.filter((client) => roleCovers(role, client.role));
  const code = `-2 * target - ${Number(name === 'pg_terminate_backend')}`;
  const backend = `CASE WHEN target = ${pid} THEN pg_catalog.pg_backend_pid() ELSE target END`;
  return `CASE WHEN target = ANY (${ids(allowed)})
      THEN ${under('client_min_messages', 'warning', `NOT pg_catalog.pg_cancel_backend(${code})`)}
    WHEN target = ANY (${ids(others)}) THEN pg_catalog.set_config('${FORBIDDEN_SETTING}', '0', true) IS NULL
    ELSE ${asLogin(`pg_catalog.${name}(${backend}${hasTimeout ? ', timeout' : ''})`)} END`;
}

/** What a NoticeResponse asks for, if `signal` caused it. The message may be in any language. */
export function readSignal(notice: Buffer): Signal | undefined {
  const fields = notice.toString('latin1').split('\0');
  if (!fields.includes('Rpg_signal_backend')) return undefined;
  const code = Number(/-(\d+)/.exec(fields.find((field) => field.startsWith('M')) ?? '')?.[1]);
  return code ? { type: code % 2 ? 'terminate' : 'cancel', pid: Math.floor(code / 2) } : undefined;
}

/** `pg_listening_channels()`, with any that a routine has the client's own backend listen on. */
export function listeningChannels({ channels, encoding }: ClientContext): string {
  const names = channels.map((name) => `pg_catalog.convert_from(${bytes(name)}, '${encoding}')`);
  return `pg_catalog.unnest(ARRAY[${names}]::pg_catalog.text[] || ARRAY(
    SELECT own FROM pg_catalog.pg_listening_channels() AS own WHERE own <> '${SENDER_CHANNEL}'))`;
}
