/** What an evacuation would do with each database of a server. */
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Server } from '../../../shared/catalog/tables/core.js';
import type { Evacuee } from '../../../shared/catalog/tables/evacuations.js';
import { mapLimited } from '../../../shared/concurrency.js';
import { isPresent } from '../../servers/reachability.js';
import type { Services } from '../../services.js';
import { findSources } from '../restore/sources.js';

const LOOK_UPS_AT_ONCE = 4;
const HOME_IS_AWAY = 'Its newest backup is in the data directory of a node that is down.';

type Resident = Pick<
  Evacuee,
  'database_id' | 'database_name' | 'route_id' | 'project_id' | 'name' | 'kind' | 'owner_id'
>;

export async function planEvacuation(services: Services, server: Server, acceptLosses: boolean): Promise<Evacuee[]> {
  const { catalog } = services;
  return mapLimited(await residentsOf(catalog, server), LOOK_UPS_AT_ONCE, async (resident) => {
    const { archive, dumps } = await findSources(catalog, { id: resident.route_id, owner_id: resident.owner_id });
    const newest = archive ?? dumps[0];
    const home = newest?.home_id ?? null;
    const isAway = home !== null && home !== services.homeId && !(await isPresent(catalog, home));
    const as_of = newest && !isAway ? newest.time : null;
    return {
      ...resident,
      server_id: server.id,
      home_id: isAway ? null : home,
      status: as_of || acceptLosses ? 'waiting' : 'left',
      as_of,
      warnings: as_of ? [] : [isAway ? HOME_IS_AWAY : 'It has no backup.'],
      accept_losses: acceptLosses,
    };
  });
}

function residentsOf(catalog: Catalog, server: Server): Promise<Resident[]> {
  return catalog
    .selectFrom('routes')
    .innerJoin('databases', 'databases.id', 'routes.database_id')
    .select(['databases.id as database_id', 'databases.name as database_name', 'routes.id as route_id'])
    .select(['project_id', 'routes.name', 'routes.kind', 'routes.owner_id'])
    .where('server_id', '=', server.id)
    .orderBy('project_id')
    .orderBy('routes.name')
    .execute();
}
