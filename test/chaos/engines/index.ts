import type { ChaosEngine } from '../engine.js';
import { MONGODB } from './mongodb.js';
import { MYSQL } from './mysql.js';
import { POSTGRES } from './postgres.js';

export const ENGINES: ChaosEngine[] = [POSTGRES, MYSQL, MONGODB];
