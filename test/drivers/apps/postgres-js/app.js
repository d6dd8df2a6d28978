import postgres from 'postgres';
import { serve, transactWith } from '../serve.js';

const sql = postgres(process.env.DATABASE_URL);

await serve({
  add: async (title) => (await sql`INSERT INTO notes ${sql({ title })} RETURNING id`)[0].id,
  rename: (id, title) => sql`UPDATE notes SET title = ${title} WHERE id = ${id}`,
  remove: (id) => sql`DELETE FROM notes WHERE id = ${id}`,
  titles: () => sql`SELECT title FROM notes ORDER BY id`.values(),
  transact: transactWith(sql.begin, async (sql, title) => {
    await sql`INSERT INTO notes ${sql({ title })}`;
    return (await sql`SELECT count(*) FROM notes WHERE title = ${title}`)[0].count;
  }),
  columns: async (id) => Object.keys((await sql`SELECT * FROM notes WHERE id = ${id}`)[0]),
  /** More queries than connections, so that they are pipelined. Every seventh fails. */
  pipeline: () =>
    Promise.all(
      Array.from({ length: 200 }, (_, n) =>
        sql`SELECT ${n}::int + 0 / (${n}::int % 7) AS n`.then(
          ([row]) => row.n,
          ({ code }) => code,
        ),
      ),
    ),
  async notify(payload) {
    let hear;
    const heard = new Promise((resolve) => (hear = resolve));
    const { unlisten } = await sql.listen('news', hear);
    await sql.notify('news', payload);
    return heard.finally(unlisten);
  },
});
