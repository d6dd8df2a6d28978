import { PrismaPg } from '@prisma/adapter-pg';
import { serve, transactWith } from '../serve.js';
import { PrismaClient } from './generated/index.js';

const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: process.env.DATABASE_URL }) });

await serve({
  add: async (title) => (await prisma.note.create({ data: { title } })).id,
  rename: (id, title) => prisma.note.update({ where: { id: Number(id) }, data: { title } }),
  remove: (id) => prisma.note.delete({ where: { id: Number(id) } }),
  titles: async () =>
    (await prisma.note.findMany({ select: { title: true }, orderBy: { id: 'asc' } })).map(({ title }) => title),
  transact: transactWith(
    // Prisma's own limits, 2 s and 5 s, would make this fail on a busy machine.
    (work) => prisma.$transaction(work, { maxWait: 60_000, timeout: 60_000 }),
    async ({ note }, title) => {
      await note.create({ data: { title } });
      return note.count({ where: { title } });
    },
  ),
});
