import createKnex from 'knex';
import { serve, transactWith } from '../serve.js';
import config from './knexfile.js';

const knex = createKnex(config);

await serve({
  async add(title) {
    // MySQL has no RETURNING, and gives the id by itself.
    const [made] = await knex('notes').insert({ title }, knex.client.dialect === 'mysql' ? undefined : 'id');
    return made.id ?? made;
  },
  rename: (id, title) => knex('notes').where({ id }).update({ title }),
  remove: (id) => knex('notes').where({ id }).delete(),
  titles: () => knex('notes').orderBy('id').pluck('title'),
  transact: transactWith(
    (work) => knex.transaction(work),
    async (transaction, title) => {
      await transaction('notes').insert({ title });
      return (await transaction('notes').where({ title }).count({ count: '*' }))[0].count;
    },
  ),
  migrate: async () => (await knex.migrate.latest())[1],
});
