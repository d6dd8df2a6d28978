import { cpSync, existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Account } from '../support/api.js';
import { connect, query } from '../support/postgres.js';
import { NODE_ARGUMENTS, run } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { TenantryNode } from '../support/tenantry.js';
import { until } from '../support/wait.js';

export const NOTES = 'CREATE TABLE notes (id serial PRIMARY KEY, body text NOT NULL)';

export const write = (url: string, body: string) => query(url, 'INSERT INTO notes (body) VALUES ($1)', [body]);
export const read = async (url: string) =>
  (await query(url, 'SELECT body FROM notes ORDER BY id')).map((row) => row.body);

/** The server's clock, with microseconds, as psql prints it. */
export const now = async (url: string): Promise<string> => (await query(url, 'SELECT now()::text'))[0].now;

export const backupsOf = async (account: Account, id: string, type?: string): Promise<any[]> =>
  (await account.get(`/tenants/${id}/backups`)).backups.filter((backup: any) => !type || backup.type === type);

/** Starts a rollback, recovery or undo, and resolves to the tenant once that has ended, well or not. */
export async function operate(account: Account, id: string, action: string, body?: object) {
  await account.post(`/tenants/${id}/${action}`, body);
  return account.tenantBecomes(id, 'ready');
}

/** Resolves to the reply of a verification that has ended, well or not. */
export async function verify(account: Account, id: string, storage_path: string) {
  for (;;) {
    const reply = await account.post(`/tenants/${id}/backups/verify`, { storage_path });
    if (reply.status !== 'running') return reply;
  }
}

/** The keys of all files in a node's own backup store. */
export function storedFiles(node: TenantryNode) {
  const root = join(node.dataDir, 'backups');
  const entries = existsSync(root) ? readdirSync(root, { recursive: true, withFileTypes: true }) : [];
  return entries
    .filter((entry) => entry.isFile())
    .map((file) => join(file.parentPath, file.name).slice(root.length + 1));
}

export function noSpareDatabases(node: TenantryNode) {
  const spare =
    "SELECT FROM databases WHERE kind = 'tenant' AND id NOT IN (SELECT database_id FROM routes WHERE database_id IS NOT NULL)";
  return until('no database is left over', async () => (await node.catalog(spare)).length === 0);
}

/** Waits until a session on that server waits for a lock, and resolves to its process id. */
export async function blockedOn(serverUrl: string): Promise<number> {
  const waiting = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'relation' AND datname = current_database()";
  return (await until('a dump waits for the lock', async () => (await query(serverUrl, waiting))[0])).pid;
}

/** Runs `tenantry` with a node's settings. */
export const command = (node: TenantryNode, args: string[], env: NodeJS.ProcessEnv = {}) =>
  run(process.execPath, [...NODE_ARGUMENTS, ...args], { env: { ...node.env, ...env } });

/** Stops a node, and gives one with the same settings whose data directory holds only a copy of the backups. */
export async function replaceMachine(lost: TenantryNode) {
  await lost.stop();
  const node = new TenantryNode(lost.options, { ...lost.env, TENANTRY_DATA_DIR: join(scratchFolder(), 'data') });
  const backups = join(lost.dataDir, 'backups');
  if (existsSync(backups)) cpSync(backups, join(node.dataDir, 'backups'), { recursive: true });
  return node;
}

/** Has rounds of archiving run now, and waits for what they should bring. */
export function archiveUntil<T>(node: TenantryNode, what: string, check: () => Promise<T>) {
  return until(what, async () => {
    await node.catalog("UPDATE wal_archives SET checked_at = '-infinity'");
    return check();
  });
}

export async function archived(node: TenantryNode, id: string, timestamp: string) {
  const complete =
    'SELECT FROM wal_archives JOIN tenants ON tenants.id = tenant_id WHERE name = $1 AND complete_until > $2';
  await archiveUntil(node, 'the WAL is stored', async () => (await node.catalog(complete, [id, timestamp])).length > 0);
}

/** Keeps every dump of that database waiting until it is released. */
export async function lockNotes(node: TenantryNode, url: string) {
  const physical = await node.physicalUrl(url);
  const holder = await connect(physical);
  await holder.query('BEGIN; LOCK notes');
  return { physical, release: () => holder.end() };
}
