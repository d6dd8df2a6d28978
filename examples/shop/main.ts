/** Run with `npx tsx examples/shop/main.ts`; docs/api.md says what it needs. */
import { randomUUID } from 'node:crypto';
import { serve } from '@hono/node-server';
import { Redis } from 'ioredis';
import { MongoClient } from 'mongodb';
import pg from 'pg';
import { createClient, TenantryError, tenantPools } from 'tenantry/client';
import { type Databases, shopApp } from './app.js';

const { TENANTRY_URL = 'http://127.0.0.1:4060', TENANTRY_API_KEY, PORT = '3000', COOKIE_SECRET } = process.env;
const client = createClient({ url: TENANTRY_URL, token: TENANTRY_API_KEY });

// Each of these can be repeated. A larger application changes its workspaces by migrations, and then runs `tenantry deploy`.
for (const [name, database] of [
  ['orders', 'PostgreSQL'],
  ['products', 'MongoDB'],
  ['cache', 'Redis'],
] as const) {
  await client.post('/workspaces', { body: { name, database, mode: 'tenant' } }).catch((error: unknown) => {
    if (!(error instanceof TenantryError && error.code === 'conflict')) throw error;
  });
}
await client.post('/workspaces/{id}/queries', {
  path: { id: 'orders' },
  body: {
    query:
      'CREATE TABLE IF NOT EXISTS orders (id bigserial PRIMARY KEY, sku text NOT NULL, total_cents bigint NOT NULL)',
  },
});
await client.post('/workspaces/{id}/queries', {
  path: { id: 'products' },
  body: { query: "db.createCollection('products', { validator: { price_cents: { $gte: 0 } } })" },
});
await client.post('/workspaces/{id}/settings', { path: { id: 'cache' }, body: { default_ttl: 60 } });

const databases: Databases = {
  orders: tenantPools({
    client,
    blueprint: 'orders',
    open: (connectionString) => new pg.Pool({ connectionString, max: 4 }).on('error', console.error),
  }),
  products: tenantPools({
    client,
    blueprint: 'products',
    open(url) {
      const mongo = new MongoClient(url, { maxPoolSize: 4 });
      return { db: mongo.db(), end: () => mongo.close() };
    },
  }),
  cache: tenantPools({
    client,
    blueprint: 'cache',
    open(url) {
      const redis = new Redis(url).on('error', console.error);
      return { redis, end: async () => redis.disconnect() };
    },
  }),
};
const app = shopApp(client, databases, COOKIE_SECRET ?? randomUUID());
serve({ fetch: app.fetch, hostname: '127.0.0.1', port: Number(PORT) }, ({ port }) =>
  console.log(`Shop is at http://127.0.0.1:${port}`),
);
