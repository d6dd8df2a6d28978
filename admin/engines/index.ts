/** Importing this file makes the engines known to `engineOf`. */
import { registerEngine } from '../engine.js';
import { mongodb } from './mongodb/index.js';
import { mysql } from './mysql/index.js';
import { postgres } from './postgres/index.js';
import { redis } from './redis/index.js';

registerEngine(postgres);
registerEngine(mysql);
registerEngine(mongodb);
registerEngine(redis);
