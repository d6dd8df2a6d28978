import { POSTGRES } from '../../../shared/engines/postgres/descriptor.js';
import type { Engine } from '../../engine.js';
import { dumps } from './dumps/index.js';
import { archiving, recovery } from './recovery/index.js';

export const postgres: Engine = {
  descriptor: POSTGRES,

  dumps,
  recovery,

  subjects: [archiving],
};
