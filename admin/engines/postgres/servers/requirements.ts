/** What a server must offer before it is given tenants. */

import pg from 'pg';
import { PostgresError } from 'pg-error-enum';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { SUPPORTED_MAJORS } from '../../../../shared/engines/postgres/programs.js';
import { codeOf, messageOf } from '../../../../shared/errors.js';
import { makeVerifier } from '../../../../shared/secrets/scram.js';
import { randomHex } from '../../../../shared/secrets/tokens.js';
import type { Shortfalls } from '../../../engine/servers.js';
import type { ServerFacts } from './inspect.js';
import { MANAGED_WARNINGS, missingRights } from './managed.js';
import { clientConfig } from './server-url.js';

const PROBE_TIMEOUT_MS = 5_000;
const LEAST_SETTINGS = { max_connections: 10 };
const LEAST_FOR_MOVES = {
  max_wal_senders: 1,
  max_replication_slots: 1,
  max_logical_replication_workers: 1,
  max_worker_processes: 2,
};

const TAKES_UTF8 = `SELECT FROM pg_database WHERE datname = 'template0'
  AND (pg_encoding_to_char(encoding) = 'UTF8' OR datctype IN ('C', 'POSIX'))`;

export async function checkRequirements(
  client: pg.Client,
  login: ServerLogin,
  facts: ServerFacts,
): Promise<Shortfalls> {
  const findings: Shortfalls = { missing: [], warnings: [] };
  const { missing, warnings } = findings;
  const { rows } = await client.query<{ name: string; setting: string }>('SELECT name, setting FROM pg_settings');
  const settings = new Map(rows.map(({ name, setting }) => [name, setting]));
  const standby = settings.get('in_hot_standby') === 'on';

  if (!SUPPORTED_MAJORS.includes(facts.major)) missing.push(`its version must be 15 to 18, not ${facts.major}`);
  const rights = await missingRights(client);
  if (rights.length > 0) missing.push(`${login.user} must be a superuser, or be given ${rights.join(', ')}`);
  if (!facts.superuser) warnings.push(...MANAGED_WARNINGS);
  if (facts.catalogOnly) missing.push("it must not be the catalog's own cluster");
  if (standby) missing.push('it must be a primary, not a standby');
  if (facts.superuser && settings.get('wal_level') !== 'logical')
    missing.push('wal_level must be logical, for live moves');
  for (const [name, least] of Object.entries({ ...LEAST_SETTINGS, ...(facts.superuser && LEAST_FOR_MOVES) })) {
    if (Number(settings.get(name)) < least) missing.push(`${name} must be at least ${least}`);
  }
  if (!(await client.query(TAKES_UTF8)).rowCount)
    missing.push("its locale must be C or one in UTF-8, as tenants' databases are");
  for (const name of ['fsync', 'synchronous_commit']) {
    if (settings.get(name) === 'off') warnings.push(`${name} is off, so a crash can lose acknowledged writes.`);
  }
  if (rights.length === 0 && !standby) await probeLogin(client, login, findings);
  return findings;
}

/** Logs in as a new role, as every tenant will. Being told that the database does not exist is a pass. */
async function probeLogin(client: pg.Client, login: ServerLogin, { missing, warnings }: Shortfalls): Promise<void> {
  const [name, password] = [`td_probe_${randomHex(6)}`, randomHex(24)];
  const verifier = await makeVerifier(password, Buffer.from(randomHex(8)));
  await client.query(`CREATE ROLE ${name} LOGIN PASSWORD '${verifier}'`);
  const config = clientConfig({ ...login, user: name, password, database: name });
  const probe = new pg.Client({ ...config, connectionTimeoutMillis: PROBE_TIMEOUT_MS }).on('error', () => {});
  let usedScram = false;
  probe.connection.on('authenticationSASL', () => {
    usedScram = true;
  });
  try {
    await probe.connect();
  } catch (error) {
    if (codeOf(error) !== PostgresError.INVALID_CATALOG_NAME) {
      missing.push(`pg_hba.conf must admit every role to every database by scram-sha-256 (${messageOf(error)})`);
    } else if (!usedScram) {
      warnings.push('pg_hba.conf admits roles without SCRAM; change its method to scram-sha-256.');
    }
  } finally {
    probe.connection.stream.destroy();
    await client.query(`DROP ROLE ${name}`);
  }
}
