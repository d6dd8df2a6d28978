import type { ChaosEngine } from '../engine.js';
import { MONGODB } from './mongodb.js';
import { MYSQL } from './mysql.js';
import { POSTGRES } from './postgres.js';
import { REDIS } from './redis.js';

export const ENGINES: ChaosEngine[] = [POSTGRES, MYSQL, MONGODB, REDIS];
