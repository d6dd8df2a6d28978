import type { EngineDescriptor } from '../descriptor.js';

export const REDIS: EngineDescriptor = {
  name: 'redis',
  database: 'Redis',
  schemes: ['rediss', 'redis', 'valkeys', 'valkey'],
  port: (config) => config.redisPort,
  tls: {},
  // The path of its URL holds only a number, so the user names the database.
  login: ({ project_id, name, alias }) => ({ user: alias ?? `${project_id}.${name}`, database: '0' }),
  processPerDatabase: true,
  firstStep: 'give it any settings and function libraries',
  capabilities: ['live_moves', 'recovery'],
  settings: ['default_ttl', 'max_keys', 'patterns', 'max_memory_mb', 'max_connections', 'max_storage_mb'],
};
