import { REDIS } from '../../../shared/engines/redis/descriptor.js';
import type { Engine } from '../../engine.js';
import { databases } from './databases.js';
import { dumps } from './dumps.js';
import { exchange } from './exchange.js';
import { queries } from './queries.js';
import { recovery } from './recovery.js';
import { replication } from './replication.js';
import { schema } from './schema/index.js';
import { servers } from './servers/index.js';
import { transfer } from './transfer.js';

export const redis: Engine = {
  descriptor: REDIS,

  servers,
  databases,
  schema,
  replication,
  dumps,
  exchange,
  recovery,
  queries,
  transfer,

  subjects: [],
};
