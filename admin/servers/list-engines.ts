import { z } from 'zod';
import { allEngines } from '../engine.js';
import { openRoute } from '../http/route.js';

const engineReply = z.object({
  name: z.string(),
  database: z.string().describe("As a workspace's `database` field has it"),
  scheme: z.string().describe('Of its connection strings'),
  available: z.boolean().describe('Whether a shared server runs it, or this node has its programs'),
  port: z.int(),
  capabilities: z.array(z.string()),
  settings: z.array(z.string()).describe('Those of a workspace that have a meaning for it'),
});

export const listEngines = openRoute('public', {
  method: 'get',
  path: '/engines',
  summary: 'List the database engines',
  reply: z.object({ engines: z.array(engineReply) }),
  async handle({ services: { catalog, config } }) {
    const shared = catalog.selectFrom('servers').where('kind', '=', 'shared').where('status', '=', 'active');
    const served = await shared.select('engine').distinct().execute();
    const engines = allEngines().map(({ descriptor, servers }) => {
      const { name, database, schemes, capabilities, settings } = descriptor;
      const available = served.some(({ engine }) => engine === name) || servers.isInstalled(config);
      return {
        name,
        database,
        scheme: schemes[0] ?? name,
        available,
        port: descriptor.port(config),
        capabilities,
        settings,
      };
    });
    return { engines };
  },
});
