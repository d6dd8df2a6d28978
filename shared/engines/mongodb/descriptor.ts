import type { EngineDescriptor } from '../descriptor.js';

export const MONGODB: EngineDescriptor = {
  name: 'mongodb',
  database: 'MongoDB',
  schemes: ['mongodb', 'mongodb+srv'],
  port: (config) => config.mongodbPort,
  tls: { query: '?authMechanism=PLAIN&directConnection=true&tls=true' },
  publicNames: { maxLength: 63 },
  capabilities: ['live_moves', 'recovery', 'imports'],
  settings: [
    'query_timeout_ms',
    'max_rows_per_query',
    'max_connections',
    'pool_size',
    'limit_wire_rows',
    'allow_new_collections',
    'max_storage_mb',
  ],
  // A change stream or a tailing cursor keeps a backend while it waits.
  initialSettings: { pool_size: 100 },
};
