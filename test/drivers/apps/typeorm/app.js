import { DataSource } from 'typeorm';
import { serve, transactWith } from '../serve.js';

import dataSource, { Label, Note } from './data-source.js';

await dataSource.initialize();
const notes = dataSource.getRepository(Note);

/** Connects once more with other options, and gives the warnings that TypeORM logs. */
async function startWith(json) {
  const warnings = [];
  const other = new DataSource({ ...dataSource.options, ...JSON.parse(json) });
  other.logger.log = (level, message) => level === 'warn' && warnings.push(message);
  await (await other.initialize()).destroy();
  return warnings;
}

await serve({
  add: async (title) => (await notes.save({ title })).id,
  rename: (id, title) => notes.update(id, { title }),
  remove: (id) => notes.delete(id),
  titles: async () => (await notes.find({ order: { id: 'ASC' } })).map(({ title }) => title),
  transact: transactWith(
    (work) => dataSource.transaction(work),
    async (manager, title) => {
      await manager.save(Note, { title });
      return manager.countBy(Note, { title });
    },
  ),
  label: async () => (await dataSource.manager.save(Label, {})).id,
  startWith,
});
