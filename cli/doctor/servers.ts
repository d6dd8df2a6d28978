import type { Session } from '../session.js';
import type { Finding } from './finding.js';

/** The node does the trying, with the programs and settings that its backups use. */
export async function examineServers(session: Session): Promise<Finding[]> {
  const operator = await session.operator().catch(() => undefined);
  if (!operator) return [{ check: 'Servers', status: 'skipped', detail: 'needs TENANTRY_OPERATOR_TOKEN' }];
  const { servers, catalog, store, verification } = await operator.get('/diagnosis');
  const troubled = servers.flatMap(({ host, port, problems, warnings }): Finding[] => {
    const detail = `${host}:${port}: ${[...problems, ...warnings].join(' ')}`;
    if (problems.length > 0) return [{ check: 'Servers', status: 'fail', detail }];
    return warnings.length > 0 ? [{ check: 'Servers', status: 'warn', detail }] : [];
  });
  return [
    ...(troubled.length > 0 ? troubled : [verdict('Servers', [], `${servers.length} reachable, and fit for backups`)]),
    verdict('Catalog backup', catalog.problems, 'pg_dump can read the catalog'),
    verdict('Backup store', store.problems, 'a file was written, listed, read and deleted'),
    verdict('Backups', verification.problems, 'none has failed its verification'),
  ];
}

function verdict(check: string, problems: string[], otherwise: string): Finding {
  return problems.length > 0
    ? { check, status: 'fail', detail: problems.join(' ') }
    : { check, status: 'ok', detail: otherwise };
}
