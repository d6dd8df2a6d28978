import { index, integer, pgTable, text } from 'drizzle-orm/pg-core';

export const notes = pgTable(
  'notes',
  { id: integer().primaryKey().generatedAlwaysAsIdentity(), title: text().notNull(), author: text() },
  (table) => [index().on(table.title)],
);
