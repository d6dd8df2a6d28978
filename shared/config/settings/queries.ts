import { integer } from '../setting.js';

export const querySettings = {
  maxResultMb: integer(32, [1, 64], 'Megabytes of rows in one HTTP reply, and in one row of an export'),
  fanOutConcurrency: integer(8, [1, 256], 'Tenants of one server that /admin/query works on at once'),
  slowQueryMs: integer(1000, [1, 3_600_000], "From this duration a statement counts as slow in a tenant's logs"),
  queryLogDays: integer(30, [1, 3650], "Days that a tenant's logs are kept"),
  queryLogEntries: integer(100_000, [10, 100_000_000], "The most entries kept in one tenant's logs"),
};
