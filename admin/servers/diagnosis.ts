/** Tries, on a server that is in use, all that its registration tried. */

import type { Server } from '../../shared/catalog/tables/core.js';
import { messageOf } from '../../shared/errors.js';
import { engineOf } from '../engine.js';
import type { Services } from '../services.js';
import { describeOutage } from './outages.js';
import { checkServer } from './reachability.js';
import { superuserLogin } from './store.js';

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
    const login = superuserLogin(services, server);
    return await engineOf(server).servers.inspect(services, { login }, async (inspection) => {
      const { missing, warnings } = await inspection.checkRequirements();
      const tried = await inspection.tryPrograms(server.kind);
      // The first server was never held to what only moves need, and its tenants work without.
      const unmet = server.is_first ? tried.missing : [...missing, ...tried.missing];
      if (server.is_first) warnings.push(...missing.map(asSentence));
      return { problems: [...unmet.map(asSentence), ...tried.warnings], warnings };
    });
  } catch (error) {
    return { problems: [messageOf(error)], warnings: [] };
  }
}

function asSentence(requirement: string): string {
  return `It falls short: ${requirement}.`;
}
