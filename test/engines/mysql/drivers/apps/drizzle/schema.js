import { index, int, mysqlTable, text, varchar } from 'drizzle-orm/mysql-core';

export const notes = mysqlTable(
  'notes',
  { id: int().primaryKey().autoincrement(), title: varchar({ length: 255 }).notNull(), author: text() },
  (table) => [index('by_title').on(table.title)],
);
