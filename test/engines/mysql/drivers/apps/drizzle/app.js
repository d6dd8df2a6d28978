import { eq, sql } from 'drizzle-orm';
import { readMigrationFiles } from 'drizzle-orm/migrator';
import { drizzle } from 'drizzle-orm/mysql2';
import { serve, transactWith } from '../serve.js';
import { notes } from './schema.js';

const db = drizzle({ connection: { uri: process.env.DATABASE_URL, ssl: {} } });
const titled = (title) => eq(notes.title, title);

await serve({
  add: async (title) => (await db.insert(notes).values({ title }).$returningId())[0].id,
  rename: async (id, title) => void (await db.update(notes).set({ title }).where(eq(notes.id, id))),
  remove: async (id) => void (await db.delete(notes).where(eq(notes.id, id))),
  titles: async () => (await db.select({ title: notes.title }).from(notes).orderBy(notes.id)).map(({ title }) => title),
  transact: transactWith(
    (work) => db.transaction(work),
    (scope, title) =>
      scope
        .insert(notes)
        .values({ title })
        .then(() => scope.$count(notes, titled(title))),
  ),
  async pending() {
    const [[{ last }]] = await db.execute(sql`SELECT max(created_at) AS last FROM __drizzle_migrations`);
    return readMigrationFiles({ migrationsFolder: 'drizzle' }).filter(({ folderMillis }) => folderMillis > last).length;
  },
});
