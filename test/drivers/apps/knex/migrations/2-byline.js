export async function up(knex) {
  await knex.schema.alterTable('notes', (table) => table.text('byline'));
  await knex('notes')
    .update({ byline: knex.raw('upper(author)') })
    .whereNot('title', "it's bound");
  await knex.schema.alterTable('notes', (table) => table.dropColumn('author'));
}

export const down = (knex) => knex.schema.alterTable('notes', (table) => table.renameColumn('byline', 'author'));
