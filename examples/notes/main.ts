/** Run with `npx tsx examples/notes/main.ts`; docs/api.md says what it needs. */
import { randomUUID } from 'node:crypto';
import { serve } from '@hono/node-server';
import pg from 'pg';
import { createClient, TenantryError, tenantPools } from 'tenantry/client';
import { BLUEPRINT, notesApp } from './app.js';

const { TENANTRY_URL = 'http://127.0.0.1:4060', TENANTRY_API_KEY, PORT = '3000', COOKIE_SECRET } = process.env;
const tenantry = createClient({ url: TENANTRY_URL, token: TENANTRY_API_KEY });

// A larger application runs its migration tool on the workspace, and then `tenantry deploy`.
await tenantry.post('/workspaces', { body: { name: BLUEPRINT, mode: 'tenant' } }).catch((error: unknown) => {
  if (!(error instanceof TenantryError && error.code === 'conflict')) throw error;
});
await tenantry.post('/workspaces/{id}/queries', {
  path: { id: BLUEPRINT },
  body: { query: 'CREATE TABLE IF NOT EXISTS notes (id bigserial PRIMARY KEY, text text NOT NULL)' },
});

const pools = tenantPools({
  client: tenantry,
  blueprint: BLUEPRINT,
  max: 20,
  open: (connectionString) => new pg.Pool({ connectionString, max: 4 }).on('error', console.error),
});
const app = notesApp(tenantry, pools, COOKIE_SECRET ?? randomUUID());
serve({ fetch: app.fetch, hostname: '127.0.0.1', port: Number(PORT) }, ({ port }) =>
  console.log(`Notes is at http://127.0.0.1:${port}`),
);
