import { eq, sql } from 'drizzle-orm';
import { readMigrationFiles } from 'drizzle-orm/migrator';
import { drizzle } from 'drizzle-orm/node-postgres';
import { migrate } from 'drizzle-orm/node-postgres/migrator';
import { serve, transactWith } from '../serve.js';
import { notes } from './schema.js';

const db = drizzle(process.env.DATABASE_URL);
const titles = db.select({ title: notes.title }).from(notes).orderBy(notes.id).prepare('titles');

await serve({
  add: async (title) => (await db.insert(notes).values({ title }).returning())[0].id,
  rename: (id, title) => db.update(notes).set({ title }).where(eq(notes.id, id)),
  remove: (id) => db.delete(notes).where(eq(notes.id, id)),
  titles: async () => (await titles.execute()).map(({ title }) => title),
  transact: transactWith(
    (work) => db.transaction(work),
    async (transaction, title) => {
      await transaction.insert(notes).values({ title });
      return transaction.$count(notes, eq(notes.title, title));
    },
  ),
  migrate: () => migrate(db, { migrationsFolder: 'drizzle' }),
  async pending() {
    const { rows } = await db.execute(sql`SELECT max(created_at) AS last FROM drizzle.__drizzle_migrations`);
    const files = readMigrationFiles({ migrationsFolder: 'drizzle' });
    return files.filter(({ folderMillis }) => folderMillis > Number(rows[0].last)).length;
  },
});
