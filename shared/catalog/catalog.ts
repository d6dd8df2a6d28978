import { Kysely, PostgresDialect } from 'kysely';
import pg from 'pg';
import { asOptions, lateSettingsSql, ownSettings } from './own-sessions.js';
import { cutOnPromotion, primaryOf } from './primaries.js';
import type { ServerAddress } from './server-address.js';
import type { AccountTables } from './tables/accounts.js';
import type { AppTables } from './tables/apps.js';
import type { BackupTables } from './tables/backups.js';
import type { BlueprintTables } from './tables/blueprints.js';
import type { BranchTables } from './tables/branches.js';
import type { CoreTables } from './tables/core.js';
import type { EvacuationTables } from './tables/evacuations.js';
import type { ImportTables } from './tables/imports.js';
import type { QueryTables } from './tables/queries.js';
import type { RolloutTables } from './tables/rollouts.js';
import type { TenantTables } from './tables/tenants.js';
import type { WebhookTables } from './tables/webhooks.js';

export interface Tables
  extends AccountTables,
    AppTables,
    CoreTables,
    BranchTables,
    EvacuationTables,
    BlueprintTables,
    RolloutTables,
    ImportTables,
    TenantTables,
    BackupTables,
    WebhookTables,
    QueryTables {}

/** The catalog, or a transaction on it. */
export type Catalog = Kysely<Tables>;

export interface Connection extends pg.ClientConfig {
  /** If this has several hosts, its present primary is dialled. */
  cluster?: ServerAddress;
}

export type CatalogConnection = Connection & pg.PoolConfig;

const CONNECT_TIMEOUT_MS = 5_000;
const POOL_WAIT_MS = 60_000;

/** Counts and sizes in the catalog fit a double, so its bigints are read as numbers. */
const types = new pg.TypeOverrides();
types.setTypeParser(pg.types.builtins.INT8, Number);

class OwnClient extends pg.Client {
  #major = 0;

  constructor({ cluster, ...config }: Connection) {
    const { host, port } = cluster ? primaryOf(cluster) : config;
    const options = `${asOptions(ownSettings())} ${config.options ?? ''}`;
    super({ connectionTimeoutMillis: CONNECT_TIMEOUT_MS, keepAlive: true, types, ...config, host, port, options });
    if (cluster)
      this.connection.once(
        'end',
        cutOnPromotion(cluster, () => this.connection.stream.destroy()),
      );
    // A failure shows in the query that meets it, never as an uncaught event.
    this.on('error', () => {});
    this.connection.on('parameterStatus', ({ parameterName, parameterValue }) => {
      if (parameterName === 'server_version') this.#major = Number.parseInt(parameterValue, 10);
    });
  }

  async finishSettings(): Promise<void> {
    const text = lateSettingsSql(this.#major);
    if (text) await this.query(text);
  }
}

/** One connection, which the caller ends. */
export async function connectClient(config: Connection): Promise<pg.Client> {
  const client = new OwnClient(config);
  await client.connect();
  await client.finishSettings().catch((error: unknown) => {
    client.connection.stream.destroy();
    throw error;
  });
  return client;
}

export function createPool(config: CatalogConnection): pg.Pool {
  // pg has one timeout for both, but a dead server should fail quickly while a turn may take long.
  function Client(): pg.Client {
    return new OwnClient(config);
  }
  const pool = new pg.Pool({
    max: config.max,
    idleTimeoutMillis: config.idleTimeoutMillis,
    connectionTimeoutMillis: POOL_WAIT_MS,
    Client: Client as unknown as new () => pg.ClientBase,
    onConnect: (client) => (client as OwnClient).finishSettings(),
  });
  return pool.on('error', () => {});
}

export function openCatalog(connection: CatalogConnection): Catalog {
  return catalogOn(createPool({ max: 8, ...connection }));
}

export function catalogOn(pool: CatalogPool): Catalog {
  return new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) });
}

/** For the few users of the catalog that need a session of their own, as for a lock. */
export type CatalogClient = pg.Client;
export type CatalogPool = pg.Pool;
