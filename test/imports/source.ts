import { readFileSync } from 'node:fs';
import type { Api } from '../support/api.js';
import { query, withParts } from '../support/postgres.js';
import { until } from '../support/wait.js';

export const SHARED_TABLES = readFileSync(new URL('shared-tables.sql', import.meta.url), 'utf8');

/** A database to import from, on a server of the test's own. */
export async function createSource(serverUrl: string, name: string, sql: string) {
  await query(serverUrl, `CREATE DATABASE ${name} TEMPLATE template0 ENCODING 'UTF8'`);
  const url = withParts(serverUrl, { pathname: name });
  await query(url, sql);
  return url;
}

export function importEnds(api: Api, { status_url }: { status_url: string }) {
  return until('the import ends', async () => {
    const status = await api.get(status_url);
    return status.finished_at && status;
  });
}
