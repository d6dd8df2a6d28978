import type { EngineDescriptor } from '../descriptor.js';

export const POSTGRES: EngineDescriptor = {
  name: 'postgres',
  database: 'PostgreSQL',
  schemes: ['postgresql', 'postgres'],
  port: (config) => config.proxyPort,
  directPort: (config) => config.directPort,
  tls: { query: '?sslmode=require' },
  capabilities: ['live_moves', 'recovery', 'imports', 'data_api'],
  settings: [
    'query_timeout_ms',
    'max_rows_per_query',
    'max_connections',
    'pool_size',
    'limit_wire_rows',
    'allow_temp_objects',
    'max_storage_mb',
  ],
};
