/** `tenantry/client`. It runs in Node and in browsers. All that is exported here stays in every later release. */
export { type Client, type ClientOptions, createClient } from './admin.js';
export type { Body, Item, Reply } from './api-types.js';
export { createDataClient, type DataClient, type DataClientOptions, type Result } from './data.js';
export { type ErrorCode, TenantryError } from './error.js';
export { type TenantPools, type TenantPoolsOptions, tenantPools } from './pools.js';
export { type Statement, sql } from './sql.js';
export {
  type WaitOptions,
  waitForDeployment,
  waitForEvacuation,
  waitForImport,
  waitForRemoval,
  waitForTenant,
} from './wait.js';
