/** How each tool migrates its sample, on any engine. */
import type { Test } from 'tap';
import type { Sample } from './rig.js';
import type { MigrationTool } from './scenarios.js';

export const drizzle = (t: Test, sample: Sample): MigrationTool => ({
  sample,
  async migrateFirst(url) {
    await sample.run(url, 'drizzle-kit generate');
    await sample.run(url, 'drizzle-kit migrate');
  },
  async migrateSecond(url) {
    await sample.run(url, 'drizzle-kit generate --custom --name byline');
    sample.add('add-byline.sql', 'drizzle/0001_byline.sql');
    await sample.run(url, 'drizzle-kit migrate');
  },
  isUpToDate: async (url) => (await sample.start(t, url)('pending')) === '0',
});

export const knex = (sample: Sample): MigrationTool => ({
  sample,
  migrateFirst: (url) => sample.run(url, 'knex migrate:latest'),
  migrateSecond(url) {
    sample.add('migrations/2-byline.js');
    return sample.run(url, 'knex migrate:latest');
  },
  isUpToDate: async (url) => (await sample.run(url, 'knex migrate:list')).includes('No Pending Migration'),
});

export const typeorm = (sample: Sample): MigrationTool => ({
  sample,
  migrateFirst: (url) => sample.run(url, 'typeorm migration:run -d data-source.js'),
  migrateSecond(url) {
    sample.add('migrations/2-byline.js');
    return sample.run(url, 'typeorm migration:run -d data-source.js');
  },
  async isUpToDate(url) {
    const output = await sample.run(url, 'typeorm migration:show -d data-source.js');
    return output.includes('[X]') && !output.includes('[ ]');
  },
});

export const sequelize = (sample: Sample): MigrationTool => ({
  sample,
  migrateFirst: (url) => sample.run(url, 'sequelize-cli db:migrate'),
  migrateSecond(url) {
    sample.add('migrations/2-byline.cjs');
    return sample.run(url, 'sequelize-cli db:migrate');
  },
  async isUpToDate(url) {
    const output = await sample.run(url, 'sequelize-cli db:migrate:status');
    return /^up /m.test(output) && !/^down /m.test(output);
  },
});
