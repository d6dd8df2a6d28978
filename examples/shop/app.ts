import { Hono } from 'hono';
import { getSignedCookie, setSignedCookie } from 'hono/cookie';
import type { Redis } from 'ioredis';
import type { Db } from 'mongodb';
import type pg from 'pg';
import { type Client, type TenantPools, TenantryError } from 'tenantry/client';
import { z } from 'zod';

/** Each shop is a tenant with three databases, so no query and no key here says whose data it means. */
export interface Databases {
  orders: TenantPools<pg.Pool>;
  products: TenantPools<{ db: Db }>;
  cache: TenantPools<{ redis: Redis }>;
}

type Product = { _id: string; price_cents: number; details?: object };

const newProduct = z.object({ price_cents: z.int().min(0), details: z.record(z.string(), z.string()).optional() });
const newOrder = z.object({ sku: z.string(), quantity: z.int().min(1).max(1000) });
const SALES = 'SELECT sku, sum(total_cents) AS total_cents FROM orders GROUP BY sku ORDER BY sku';

export function shopApp(tenantry: Client, { orders, products, cache }: Databases, cookieSecret: string) {
  const app = new Hono<{ Variables: { shop: string } }>();

  app.post('/shops/:name', async (c) => {
    const databases = ['orders', 'products', 'cache'].map((blueprint) => ({ blueprint }));
    const { tenant_id } = await tenantry.post('/tenants', { body: { tenant_id: c.req.param('name'), databases } });
    // The cookie alone selects the databases, so it is signed.
    await setSignedCookie(c, 'shop', tenant_id, cookieSecret, { httpOnly: true, sameSite: 'Lax' });
    return c.json({ shop: tenant_id }, 201);
  });

  app.use(async (c, next) => {
    const shop = await getSignedCookie(c, cookieSecret, 'shop');
    if (!shop) return c.json({ error: 'Open a shop first.' }, 401);
    c.set('shop', shop);
    return next();
  });

  app.put('/products/:sku', async (c) => {
    const product = newProduct.parse(await c.req.json());
    await products.use(c.var.shop, ({ db }) =>
      db.collection<Product>('products').replaceOne({ _id: c.req.param('sku') }, product, { upsert: true }),
    );
    return c.json(product);
  });

  app.post('/orders', async (c) => {
    const { sku, quantity } = newOrder.parse(await c.req.json());
    const product = await products.use(c.var.shop, ({ db }) =>
      db.collection<Product>('products').findOne({ _id: sku }),
    );
    if (!product) return c.json({ error: 'There is no such product.' }, 404);
    const total_cents = product.price_cents * quantity;
    await orders.use(c.var.shop, (pool) =>
      pool.query('INSERT INTO orders (sku, total_cents) VALUES ($1, $2)', [sku, total_cents]),
    );
    return c.json({ total_cents }, 201);
  });

  // The report may be a minute old: the cache's `default_ttl` gives each key its expiry.
  app.get('/sales', (c) =>
    cache.use(c.var.shop, async ({ redis }) => {
      const cached = await redis.get('sales');
      if (cached) return c.json({ cached: true, sales: JSON.parse(cached) });
      const { rows } = await orders.use(c.var.shop, (pool) => pool.query(SALES));
      await redis.set('sales', JSON.stringify(rows));
      return c.json({ cached: false, sales: rows });
    }),
  );

  return app.onError((error, c) => {
    const isCallers =
      error instanceof TenantryError
        ? [400, 409].includes(error.status)
        : error instanceof z.ZodError || error instanceof SyntaxError;
    if (isCallers) return c.json({ error: error.message }, 400);
    console.error(error);
    return c.json({ error: 'Something went wrong.' }, 500);
  });
}
