import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import pg from 'pg';

import { type Catalog, type CatalogConnection, connectClient, openCatalog } from '../../shared/catalog/catalog.js';
import { publishKeyring, readKeyring } from '../../shared/catalog/master-keys.js';

import { migrate } from '../../shared/catalog/migrate.js';
import { primaryOf } from '../../shared/catalog/primaries.js';
import { listHosts, type ServerLogin } from '../../shared/catalog/server-address.js';
import type { Config } from '../../shared/config/config.js';
import { POSTGRES } from '../../shared/engines/postgres/descriptor.js';
import { SUPPORTED_MAJORS } from '../../shared/engines/postgres/programs.js';
import { SQLSTATE } from '../../shared/engines/postgres/sqlstate.js';
import { clauseOf, codeOf, messageOf, SetupError } from '../../shared/errors.js';
import type { Home } from '../../shared/home.js';
import type { Runtime } from '../../shared/runtime.js';
import { hashToken } from '../../shared/secrets/tokens.js';
import { Vault } from '../../shared/secrets/vault.js';
import { backendBudget, inspectServer } from '../engines/postgres/servers/inspect.js';
import { LACKED_WHEN_MANAGED, missingRights } from '../engines/postgres/servers/managed.js';
import { atPrimary, clientConfig, parseServerUrl } from '../engines/postgres/servers/server-url.js';
import { canTakeOver } from '../servers/admission.js';
import { findEmbeddedCatalog } from './embedded.js';
import { resealSecrets } from './reseal.js';

const KEY_CHECK = 'tenantry';
const RECOVERY_PATIENCE_MS = 120_000;
/** Below this many connections on the server, the control plane makes do with fewer. */
const SMALL_SERVER = 60;

/** The server that holds the catalog, as this node's settings give it. */
export async function findCatalogServer(config: Config): Promise<ServerLogin> {
  if (!config.databaseUrl) return findEmbeddedCatalog(config);
  try {
    return parseServerUrl(config.databaseUrl);
  } catch (error) {
    throw new SetupError(`TENANTRY_DATABASE_URL cannot be used: ${clauseOf(error)}.`);
  }
}

/** What a client program needs in order to read the catalog. */
export async function locateCatalog({ config, catalog }: Runtime): Promise<{ login: ServerLogin; major: number }> {
  const server = await findCatalogServer(config);
  const { major } = await catalog
    .selectNoFrom(sql<number>`current_setting('server_version_num')::int / 10000`.as('major'))
    .executeTakeFirstOrThrow();
  return { login: { ...server, database: catalogName(server.database) }, major };
}

/**
 * Creates or migrates the catalog, checks the master key, and says how to connect to it.
 * The catalog's server is the first shared server too, unless it is for the catalog only. Then that is `shared`.
 */
export async function prepareCatalog(
  config: Config,
  home: Home,
  login: ServerLogin,
  shared?: ServerLogin | 'down',
): Promise<CatalogConnection> {
  const maintenance = await connectWhenUp(login);
  try {
    const facts = await inspectServer(maintenance);
    const rights = await missingRights(maintenance);
    if (rights.length > 0) {
      throw new SetupError(
        `TENANTRY_DATABASE_URL must name a superuser, or ${login.user} be given ${rights.join(', ')}.`,
      );
    }
    if (!SUPPORTED_MAJORS.includes(facts.major)) {
      throw new SetupError(`TENANTRY_DATABASE_URL names PostgreSQL ${facts.major}, but Tenantry needs 15 to 18.`);
    }
    // Held until this connection ends: nodes that start together take turns.
    await maintenance.query("SELECT pg_advisory_lock(hashtext('tenantry start-up'))");
    const database = catalogName(login.database);
    await createCatalogDatabase(maintenance, database);
    const size = facts.maxConnections < SMALL_SERVER ? { max: 3, idleTimeoutMillis: 1_000 } : {};
    const connection = { ...clientConfig({ ...login, address: primaryOf(login.address), database }), ...size };
    const catalog = openCatalog(connection);
    try {
      await migrate(catalog);
      await catalog
        .insertInto('installation')
        .values({ key_check: new Vault(home.masterKey).encrypt(KEY_CHECK) })
        .onConflict((conflict) => conflict.doNothing())
        .execute();
      const node = { catalog, config, home, vault: await checkMasterKey(catalog, config, home) };
      if (shared === 'down') await forgetFirstPort(catalog);
      else if (shared) await recordFirstServer(node, shared, { holds_catalog: false });
      else if (!facts.catalogOnly) await recordFirstServer(node, login, { holds_catalog: true });
    } finally {
      await catalog.destroy();
    }
    return connection;
  } finally {
    await maintenance.end();
  }
}

/** The URL's database tells installations on one server apart. */
export function catalogName(urlDatabase: string): string {
  return urlDatabase === 'postgres' ? 'tenantry_catalog' : `tenantry_catalog_${hashToken(urlDatabase).slice(0, 12)}`;
}

export async function connectWhenUp(login: ServerLogin): Promise<pg.Client> {
  const deadline = Date.now() + RECOVERY_PATIENCE_MS;
  for (;;) {
    try {
      return await connectClient(clientConfig(await atPrimary(login)));
    } catch (error) {
      if (codeOf(error) !== SQLSTATE.cannotConnectNow || Date.now() > deadline) {
        const where = listHosts(login.address).join();
        throw new SetupError(
          `Cannot log in to PostgreSQL at ${where} (${messageOf(error)}); check TENANTRY_DATABASE_URL.`,
        );
      }
      await sleep(200);
    }
  }
}

async function createCatalogDatabase(maintenance: pg.Client, name: string): Promise<void> {
  const { rowCount } = await maintenance.query('SELECT FROM pg_database WHERE datname = $1', [name]);
  const database = pg.escapeIdentifier(name);
  if (rowCount === 0) await maintenance.query(`CREATE DATABASE ${database} TEMPLATE template0 ENCODING 'UTF8'`);
  await maintenance.query(`REVOKE ALL ON DATABASE ${database} FROM PUBLIC`);
}

/** How to connect to a catalog that a running node has prepared. It changes nothing. */
export async function connectToCatalog(config: Config, home: Home): Promise<pg.PoolConfig> {
  const login = await findCatalogServer(config);
  const connection = clientConfig({ ...login, database: catalogName(login.database) });
  const catalog = openCatalog(connection);
  try {
    await checkMasterKey(catalog, config, home);
    return connection;
  } catch (error) {
    if (error instanceof SetupError) throw error;
    throw new SetupError(
      `The catalog cannot be read (${messageOf(error)}); start Tenantry, and run this with that node's settings.`,
    );
  } finally {
    await catalog.destroy();
  }
}

async function checkMasterKey(catalog: Catalog, config: Config, home: Home): Promise<Vault> {
  const vault = new Vault(home.masterKey);
  const keyring = await readKeyring(catalog, [home.masterKey, config.newMasterKey]);
  if (keyring) return vault.use(keyring);
  if (home.olderKeys && (await readKeyring(catalog, home.olderKeys))) {
    vault.use({ keys: [vault.newestKey, ...home.olderKeys], current: vault.newestKey });
    await publishKeyring(catalog, vault.keyring, [vault.newestKey]);
    await resealSecrets(catalog, vault);
    return vault;
  }
  if (home.newKeyFile) {
    // Left there, it would be taken for the real one.
    await rm(home.newKeyFile, { force: true });
    throw new SetupError(
      `This catalog needs its master key; set TENANTRY_MASTER_KEY, or put it in ${home.newKeyFile}.`,
    );
  }
  const source = config.masterKey ? 'TENANTRY_MASTER_KEY' : `The master key in ${config.dataDir}`;
  throw new SetupError(
    `${source} does not open this catalog; set TENANTRY_MASTER_KEY to the master key it was made with, or last rotated to.`,
  );
}

/** Any other program may take the port of a cluster that did not start. */
async function forgetFirstPort(catalog: Catalog): Promise<void> {
  await sql`UPDATE servers SET address = address || '{"port": 0}', reachable = false, outage = 'down'
    WHERE is_first AND provider = 'embedded'`.execute(catalog);
}

/** Its address follows the settings, so that a new host or password needs only a restart. */
async function recordFirstServer(
  { catalog, config, home, vault }: { catalog: Catalog; config: Config; home: Home; vault: Vault },
  login: ServerLogin,
  { holds_catalog }: { holds_catalog: boolean },
): Promise<void> {
  const client = await connectWhenUp(login);
  const facts = await inspectServer(client).finally(() => client.end());
  const budget = backendBudget(facts, { isFirst: true });
  const lacks = facts.superuser ? [] : LACKED_WHEN_MANAGED;
  const known = await catalog.selectFrom('servers').selectAll().where('is_first', '=', true).executeTakeFirst();
  // A catalog that was restored onto another server has none of its databases there.
  const isSame = known?.system_id === facts.systemId;
  if (known && isSame && !canTakeOver(known, { login, lacks })) {
    throw new SetupError(`TENANTRY_DATABASE_URL must name a superuser, to manage what ${known.superuser} has made.`);
  }
  const current = {
    lacks: lacks.length > 0 || !known || !isSame ? lacks : known.lacks,
    holds_catalog,
    reachable: true,
    outage: null,
    provider: config.databaseUrl ? 'registered' : 'embedded',
    home_id: config.databaseUrl ? null : home.id,
    address: primaryOf(login.address),
    system_id: facts.systemId,
    superuser: login.user,
    sealed_password: vault.encrypt(login.password),
    maintenance_database: login.database,
    max_backends: Math.min(config.maxBackends ?? budget, budget),
  } as const;
  const max_backends = sql<number>`least(coalesce(${config.maxBackends ?? null}::int, servers.wanted_backends), ${budget}::int)`;
  await catalog
    .insertInto('servers')
    .values({
      ...current,
      engine: POSTGRES.name,
      kind: 'shared',
      is_first: true,
      region: config.region,
      status: 'active',
    })
    .onConflict((conflict) =>
      conflict
        .column('is_first')
        .where('is_first', '=', true)
        .doUpdateSet({ ...current, max_backends }),
    )
    .execute();
}
