import mysql from 'mysql2/promise';
import { serve } from '../serve.js';

const pool = mysql.createPool({ uri: process.env.DATABASE_URL, ssl: {} });
const INSERT = 'INSERT INTO notes (title) VALUES (?)';

await serve({
  add: async (title) => (await pool.execute(INSERT, [title]))[0].insertId,
  rename: (id, title) => pool.query('UPDATE notes SET title = ? WHERE id = ?', [title, id]),
  remove: (id) => pool.execute('DELETE FROM notes WHERE id = ?', [id]),
  titles: async () => (await pool.execute('SELECT title FROM notes ORDER BY id'))[0].map(({ title }) => title),
  async transact(title, ending) {
    const connection = await pool.getConnection();
    await connection.beginTransaction();
    await connection.execute(INSERT, [title]);
    const [[{ count }]] = await connection.execute('SELECT count(*) AS count FROM notes WHERE title = ?', [title]);
    await connection[ending]();
    connection.release();
    return count;
  },
  columns: async (id) => (await pool.execute('SELECT * FROM notes WHERE id = ?', [id]))[1].map(({ name }) => name),
});
