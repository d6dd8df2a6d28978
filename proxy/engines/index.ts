import { Refusal } from '../../shared/errors.js';
import type { WireEngine } from '../engine.js';
import { mongodb } from './mongodb/index.js';
import { mysql } from './mysql/index.js';
import { postgres } from './postgres/index.js';
import { redis } from './redis/index.js';

export const ENGINES: WireEngine[] = [postgres, mysql, mongodb, redis];

export function engineOf(server: { engine: string }): WireEngine {
  const engine = ENGINES.find(({ name }) => name === server.engine);
  if (!engine) throw new Refusal('unavailable', `this node has no engine "${server.engine}"`, 'Upgrade Tenantry.');
  return engine;
}
