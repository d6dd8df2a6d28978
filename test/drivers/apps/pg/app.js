import pg from 'pg';
import Cursor from 'pg-cursor';
import { serve } from '../serve.js';

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
const INSERT = { name: 'insert', text: 'INSERT INTO notes (title) VALUES ($1) RETURNING id' };

async function withClient(use) {
  const client = await pool.connect();
  return use(client).finally(() => client.release());
}

await serve({
  add: async (title) => (await pool.query(INSERT, [title])).rows[0].id,
  rename: (id, title) => pool.query('UPDATE notes SET title = $2 WHERE id = $1', [id, title]),
  remove: (id) => pool.query('DELETE FROM notes WHERE id = $1', [id]),
  titles: async () => (await pool.query('SELECT title FROM notes ORDER BY id')).rows.map(({ title }) => title),
  transact: (title, ending) =>
    withClient(async (client) => {
      await client.query('BEGIN');
      await client.query(INSERT, [title]);
      const { rows } = await client.query('SELECT count(*) FROM notes WHERE title = $1', [title]);
      await client.query(ending);
      return rows[0].count;
    }),
  columns: async (id) => Object.keys((await pool.query('SELECT * FROM notes WHERE id = $1', [id])).rows[0]),
  namedColumns: async (id) =>
    Object.keys((await pool.query({ name: 'all', text: 'SELECT * FROM notes WHERE id = $1' }, [id])).rows[0]),
  /** Six cursors at once. Each sums its series up to `stop`, and is closed there. */
  cursors(stop) {
    const sum = async (client, factor) => {
      const cursor = client.query(new Cursor('SELECT n * $1::int AS value FROM generate_series(1, 1000) n', [factor]));
      let total = 0;
      for (let read = 0; read < Number(stop); read += 100) {
        for (const { value } of await cursor.read(100)) total += value;
      }
      await cursor.close();
      return total;
    };
    return Promise.all([1, 2, 3, 4, 5, 6].map((factor) => withClient((client) => sum(client, factor))));
  },
});
