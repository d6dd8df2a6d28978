import { listPrograms } from '../../../../shared/engines/postgres/programs.js';
import type { Servers } from '../../../engine/servers.js';
import { closeServerPools, queryServer } from './connections.js';
import { backendBudget, inspectServer, logIn } from './inspect.js';
import { local } from './local.js';
import { LACKED_WHEN_MANAGED } from './managed.js';
import { identify, probe } from './probe.js';
import { checkRequirements } from './requirements.js';
import { parseServerUrl } from './server-url.js';
import { tryPrograms } from './try-programs.js';

export const servers: Servers = {
  isInstalled: ({ pgBin }) => listPrograms(pgBin).length > 0,
  parseUrl: parseServerUrl,
  async inspect(services, given, work) {
    const session = await logIn(given.login, given.url);
    const { client, login } = session;
    try {
      const facts = await inspectServer(client);
      return await work({
        login,
        lacks: facts.superuser ? [] : LACKED_WHEN_MANAGED,
        backendBudget: (role) => backendBudget(facts, role),
        identify: (databases) => identify(client, databases),
        checkRequirements: () => checkRequirements(client, login, facts),
        tryPrograms: (kind) => tryPrograms(services, session, facts.major, kind === 'dedicated' && facts.superuser),
        lock: async () => void (await client.query("SELECT pg_advisory_lock(hashtext('tenantry registration'))")),
      });
    } finally {
      await client.end();
    }
  },
  probe,
  async endConnections(services, server, applicationNames): Promise<void> {
    const terminate = 'SELECT pg_terminate_backend(pid, 1000) FROM pg_stat_activity WHERE application_name = ANY($1)';
    await queryServer(services, server, terminate, [applicationNames]);
  },
  disconnect: closeServerPools,
  local,
};
