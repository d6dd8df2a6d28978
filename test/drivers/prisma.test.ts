import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { startRig } from './rig.js';
import { checkMigrations } from './scenarios.js';

const rig = await startRig(t);
const sample = rig.sample('prisma');

// Prisma fetches any native engine that it misses. It is sent here for them, so that the test sees it.
const downloads: unknown[] = [];
const mirror = createServer((request, response) => {
  downloads.push(request.url);
  response.writeHead(404).end();
});
await once(mirror.listen(0, '127.0.0.1'), 'listening');
t.teardown(() => mirror.close());
Object.assign(sample.env, {
  CHECKPOINT_DISABLE: '1',
  PRISMA_ENGINES_MIRROR: `http://127.0.0.1:${(mirror.address() as AddressInfo).port}`,
  SHADOW_DATABASE_URL: (await rig.account.workspace('shadow', { mode: 'control' })).url,
});

await t.test('Prisma', async (t) => {
  const { tenant } = await checkMigrations(t, rig, {
    sample,
    migrateFirst: (url) => sample.run(url, 'prisma migrate dev --name notes'),
    async migrateSecond(url) {
      const schema = join(sample.folder, 'schema.prisma');
      writeFileSync(schema, readFileSync(schema, 'utf8').replace('author', 'byline'));
      // It writes the draft, and then fails as it frees its engine twice.
      const drafting = await sample.try(url, 'prisma migrate dev --name byline --create-only');
      const draft = readdirSync(join(sample.folder, 'migrations')).find((name) => name.endsWith('_byline'));
      t.ok(draft, 'the draft is made with a control workspace as shadow database', drafting);
      sample.add('add-byline.sql', `migrations/${draft}/migration.sql`);
      await sample.run(url, 'prisma migrate deploy');
    },
    async isUpToDate(url) {
      const { code, output } = await sample.try(url, 'prisma migrate status');
      t.match(output, code === 0 ? /schema is up to date/ : /not yet been applied/);
      return code === 0;
    },
  });
  t.match(await sample.run(tenant.url, 'prisma migrate deploy'), /No pending migrations/, 'migrate deploy at start-up');
  t.same(downloads, [], 'nothing was downloaded');
});
