import { MONGODB } from '../../../shared/engines/mongodb/descriptor.js';
import type { Engine } from '../../engine.js';
import { databases } from './databases/index.js';
import { exchange } from './dumps/exchange.js';
import { dumps } from './dumps/index.js';
import { withEngineErrors } from './errors.js';
import { imports } from './imports/index.js';
import { queries } from './queries/index.js';
import { recovery } from './recovery/index.js';
import { replication } from './replication/index.js';
import { schema } from './schema/index.js';
import { servers } from './servers/index.js';
import { transfer } from './transfer/index.js';

export const mongodb: Engine = {
  descriptor: MONGODB,

  servers: withEngineErrors(servers),
  databases: withEngineErrors(databases),
  schema,
  replication,
  dumps,
  exchange,
  recovery,
  queries,
  imports,
  transfer,

  subjects: [],
};
