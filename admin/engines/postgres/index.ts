import { POSTGRES } from '../../../shared/engines/postgres/descriptor.js';
import type { Engine } from '../../engine.js';

export const postgres: Engine = {
  descriptor: POSTGRES,

  subjects: [],
};
