import { POSTGRES } from '../../../shared/engines/postgres/descriptor.js';
import type { Engine } from '../../engine.js';
import { dataApi } from './data-api/index.js';
import { extensions } from './databases/extensions.js';
import { databases } from './databases/index.js';
import { dumps } from './dumps/index.js';
import { withEngineErrors } from './errors.js';
import { imports } from './imports/index.js';
import { queries } from './queries/index.js';
import { archiving, recovery } from './recovery/index.js';
import { replication } from './replication/index.js';
import { captureUpgrades } from './schema/capture/upgrade.js';
import { schema } from './schema/index.js';
import { servers } from './servers/index.js';
import { transfer } from './transfer/index.js';

export const postgres: Engine = {
  descriptor: POSTGRES,

  servers: withEngineErrors(servers),
  databases: withEngineErrors(databases),
  schema,
  replication: withEngineErrors(replication),
  dumps,
  recovery,
  queries,
  imports,
  transfer,

  subjects: [captureUpgrades, extensions, archiving, dataApi],
};
