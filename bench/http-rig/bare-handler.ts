/** The peer of /v1/query: Hono and pg, checking nothing. It prints its port. */
import { serve } from '@hono/node-server';
import { Hono } from 'hono';
import pg from 'pg';

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, max: 10 });
const app = new Hono().post('/v1/query', async (http) => {
  const { query, params } = await http.req.json();
  const { rows, rowCount } = await pool.query(query, params);
  return http.json({ rows, row_count: rowCount });
});
serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0 }, ({ port }) => console.log(port));
