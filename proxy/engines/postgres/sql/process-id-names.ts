import type { SqlFacts } from '../../../../shared/engines/postgres/sql/facts.js';

const PROGRESS = ['analyze', 'cluster', 'copy', 'create_index', 'vacuum'].map((name) => `pg_stat_progress_${name}`);
export const SIGNALS = ['pg_cancel_backend', 'pg_terminate_backend'];

/** The built-in views and functions that give or take a process id, or tell of the session's channels. */
export const VIEWS = new Set(['pg_stat_activity', 'pg_locks', 'pg_stat_ssl', 'pg_stat_gssapi', ...PROGRESS]);
export const FUNCTIONS = new Set(['pg_backend_pid', 'pg_listening_channels', 'pg_blocking_pids', ...SIGNALS]);
/** These know only backends. A text that uses one is left as it is, so that all ids in it agree. */
export const BY_BACKEND = /^pg_(stat_get_(activity|backend)|lock_status)/;

const KINDS = new Set(['LISTEN', 'NOTIFY', 'PREPARE TRANSACTION']);

/** Whether a text needs more than a backend can know: who its client is, or who the others are. */
export function isPersonal({ statements, catalogs }: SqlFacts): boolean {
  for (const name of catalogs) if (VIEWS.has(name) || FUNCTIONS.has(name) || name === 'pg_notify') return true;
  for (const { kind } of statements) if (KINDS.has(kind)) return true;
  return false;
}

export function needsClients({ catalogs }: SqlFacts): boolean {
  return catalogs.some((name) => VIEWS.has(name) || SIGNALS.includes(name) || name === 'pg_blocking_pids');
}
