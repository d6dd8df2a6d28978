import { sql } from 'kysely';
import pTimeout from 'p-timeout';
import { mapLimited } from '../../../../shared/concurrency.js';
import { POSTGRES } from '../../../../shared/engines/postgres/descriptor.js';
import type { Sweep } from '../../../jobs/job.js';
import { findDatabases } from '../../../servers/store.js';
import type { Subject } from '../../../subject.js';
import { allowExtensions } from '../servers/connections.js';

const AT_ONCE = 4;
const START_WAITS_MS = 10_000;

/** Brings a change of TENANTRY_EXTENSIONS to the workspaces and branches that were there before it. */
const followSetting: Sweep = {
  name: 'allow-extensions',
  everyMs: 30_000,
  async run(services) {
    const { catalog, config, homeId, log } = services;
    const inReach = sql<boolean>`server_id IN (SELECT id FROM servers
      WHERE engine = ${POSTGRES.name} AND reachable AND coalesce(home_id, ${homeId}) = ${homeId})`;
    const differs = sql<boolean>`extensions <> ${config.extensions}`;
    const outdated = await findDatabases(catalog, (eb) =>
      eb.and([eb('kind', 'in', ['workspace', 'branch']), eb('drop_after', 'is', null), differs, inReach]),
    );
    await mapLimited(outdated, AT_ONCE, (database) =>
      allowExtensions(services, database).catch((err: unknown) =>
        log.warn({ err, database: database.name }, "could not yet change a database's allowed extensions"),
      ),
    );
  },
};

export const extensions: Subject = {
  name: 'Extensions',
  // A server that is down must not keep the node from serving.
  start: (services) => pTimeout(followSetting.run(services), { milliseconds: START_WAITS_MS, message: false }),
  sweeps: [followSetting],
};
