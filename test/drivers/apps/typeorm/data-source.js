import { DataSource, EntitySchema } from 'typeorm';

export const Note = new EntitySchema({
  name: 'Note',
  tableName: 'notes',
  columns: { id: { type: 'int', primary: true, generated: true }, title: { type: 'text' } },
});

/** A generated uuid makes TypeORM send CREATE EXTENSION whenever it connects. */
export const Label = new EntitySchema({
  name: 'Label',
  tableName: 'labels',
  columns: { id: { type: 'uuid', primary: true, generated: 'uuid' } },
});

export default new DataSource({
  ...(process.env.DATABASE_URL.startsWith('mysql') ? { type: 'mysql', ssl: {} } : { type: 'postgres' }),
  url: process.env.DATABASE_URL,
  entities: [Note, Label],
  migrations: ['migrations/*.js'],
});
