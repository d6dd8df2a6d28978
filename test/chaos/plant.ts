import { spawn } from 'node:child_process';
import { query } from '../support/postgres.js';
import { atExit } from '../support/scratch.js';
import type { Installation } from './installation.js';
import type { Ledger } from './ledger.js';
import { family } from './processes.js';

/** Does by hand one harm of each kind that the checker looks for, to show that it can fail. */
export async function plantFaults({ servers, admins, children }: Installation, [first, second]: Ledger[]) {
  const [lost, doubled] = first.acknowledged;
  await query(first.urls[0], 'DELETE FROM ledger WHERE n = $1', [lost]);
  await query(first.urls[0], 'INSERT INTO ledger (id, tenant, n) SELECT id, tenant, n FROM ledger WHERE n = $1', [
    doubled,
  ]);
  await query(second.urls[0], 'INSERT INTO ledger (tenant, n) VALUES ($1, 0), ($2, -1)', [first.tenant, second.tenant]);
  for (const statement of [
    'CREATE DATABASE planted',
    'CREATE ROLE planted',
    "SELECT pg_create_physical_replication_slot('planted')",
  ]) {
    await query(servers[1].url, statement);
  }
  await admins[0].catalog("SELECT 1 FROM graphile_worker.add_job('planted')");
  const stray = spawn('sleep', ['600'], { stdio: 'ignore' });
  stray.unref();
  atExit(() => stray.kill());
  for (const { identity } of family(stray.pid!)) children.add(identity);
}
