import createKnex from 'knex';
import { serve, transactWith } from '../serve.js';
import config from './knexfile.js';

const knex = createKnex(config);

await serve({
  add: async (title) => (await knex('notes').insert({ title }, 'id'))[0].id,
  rename: (id, title) => knex('notes').where({ id }).update({ title }),
  remove: (id) => knex('notes').where({ id }).delete(),
  titles: () => knex('notes').orderBy('id').pluck('title'),
  transact: transactWith(
    (work) => knex.transaction(work),
    async (transaction, title) => {
      await transaction('notes').insert({ title });
      return (await transaction('notes').where({ title }).count())[0].count;
    },
  ),
  migrate: async () => (await knex.migrate.latest())[1],
});
