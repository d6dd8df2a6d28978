export const up = (knex) =>
  knex.schema.createTable('notes', (table) => {
    table.increments();
    table.string('title').notNullable().index();
    table.text('author').comment('Who wrote it');
  });

export const down = (knex) => knex.schema.dropTable('notes');
