/** Tries, on a server that is in use, all that its registration tried. */
import type { Server } from '../../shared/catalog/tables/core.js';
import { messageOf } from '../../shared/errors.js';
import { superuserLogin } from '../engines/postgres/servers/connections.js';
import { inspectServer } from '../engines/postgres/servers/inspect.js';
import { logIn } from '../engines/postgres/servers/log-in.js';
import { rehearse } from '../engines/postgres/servers/rehearsal.js';
import { checkRequirements } from '../engines/postgres/servers/requirements.js';
import type { Services } from '../services.js';
import { describeOutage } from './outages.js';
import { checkServer } from './reachability.js';

export interface Diagnosis {
  /** What keeps tenants, backups, archives or recovery from working. */
  problems: string[];
  warnings: string[];
}

export async function diagnoseServer(services: Services, server: Server): Promise<Diagnosis> {
  const outage = await checkServer(services, server);
  if (outage) return { problems: [`It ${describeOutage(server, outage)}.`], warnings: [] };
  if (server.home_id && server.home_id !== services.homeId) {
    return { problems: [], warnings: ['Only the node that runs it can try its backups.'] };
  }
  try {
    const session = await logIn(superuserLogin(services, server));
    try {
      const facts = await inspectServer(session.client);
      const { missing, warnings } = await checkRequirements(session.client, session.login, facts);
      const tried = await rehearse(services, session, facts.major, server.kind);
      // The first server was never held to what only moves need, and its tenants work without.
      const unmet = server.is_first ? tried.missing : [...missing, ...tried.missing];
      if (server.is_first) warnings.push(...missing.map(asSentence));
      return { problems: [...unmet.map(asSentence), ...tried.lacking], warnings };
    } finally {
      await session.client.end();
    }
  } catch (error) {
    return { problems: [messageOf(error)], warnings: [] };
  }
}

function asSentence(requirement: string): string {
  return `It falls short: ${requirement}.`;
}
