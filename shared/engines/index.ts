import type { EngineDescriptor } from './descriptor.js';
import { MONGODB } from './mongodb/descriptor.js';
import { MYSQL } from './mysql/descriptor.js';
import { POSTGRES } from './postgres/descriptor.js';
import { REDIS } from './redis/descriptor.js';

export const DESCRIPTORS: EngineDescriptor[] = [POSTGRES, MYSQL, MONGODB, REDIS];

/** The engine of a workspace that asks for none, and of a backup or bundle that names none. */
export const DEFAULT_ENGINE: EngineDescriptor = POSTGRES;
