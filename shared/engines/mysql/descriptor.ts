import type { EngineDescriptor } from '../descriptor.js';

export const MYSQL: EngineDescriptor = {
  name: 'mysql',
  database: 'MySQL',
  schemes: ['mysql'],
  port: (config) => config.mysqlPort,
  tls: {
    advice:
      'TLS is required, and each driver has its own switch for it, such as --ssl-mode=REQUIRED for mysql, ssl for mysql2 and PyMySQL, and sslMode=REQUIRED for JDBC.',
  },
  publicNames: { maxLength: 64 },
  capabilities: ['live_moves', 'recovery', 'imports'],
  settings: [
    'query_timeout_ms',
    'max_rows_per_query',
    'max_connections',
    'pool_size',
    'limit_wire_rows',
    'allow_temp_objects',
    'max_storage_mb',
  ],
  // A client keeps its backend.
  initialSettings: { pool_size: 100 },
};
