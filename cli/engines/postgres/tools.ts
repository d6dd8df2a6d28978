import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type PeerCertificate, rootCertificates, type TLSSocket } from 'node:tls';
import type { Config } from '../../../shared/config/config.js';
import { POSTGRES } from '../../../shared/engines/postgres/descriptor.js';
import { findPrograms, foldersOf, listPrograms, postgresPackages } from '../../../shared/engines/postgres/programs.js';
import { splitStatements } from '../../../shared/engines/postgres/sql/split.js';
import { codeOf } from '../../../shared/errors.js';
import { type EngineTools, PROBE_PATIENCE_MS, runAttached } from '../../engine.js';
import { CommandError, EXIT } from '../../exit.js';

const PROGRAMS = ['postgres', 'pg_ctl', 'psql', 'pg_dump', 'pg_restore', 'pg_basebackup', 'pg_receivewal'];

export const postgres: EngineTools = {
  descriptor: POSTGRES,
  packages: postgresPackages(),
  binSetting: 'pgBin',
  checkPrograms,
  runShell,
  probe,
};

function checkPrograms({ pgBin }: Config): string {
  const installations = pgBin ? foldersOf(pgBin).map((folder) => findPrograms(folder)) : [findPrograms(undefined)];
  for (const { folder } of installations) {
    const missing = PROGRAMS.filter((name) => !existsSync(join(folder, name)));
    if (missing.length > 0)
      throw new Error(`${folder} lacks ${missing.join(', ')}; install PostgreSQL's client programs.`);
  }
  return installations.map(({ major, folder }) => `version ${major}, in ${folder}`).join('; ');
}

async function runShell(url: URL, psqlArguments: string[]): Promise<number> {
  // In an argument, every user of this machine could read the password.
  const env = { PGPASSWORD: decodeURIComponent(url.password) };
  url.password = '';
  const attempt = (program: string): Promise<number> =>
    runAttached(program, ['--dbname', url.href, ...psqlArguments], env);
  return attempt('psql').catch((error: unknown) => {
    const [installed] = listPrograms(process.env.TENANTRY_PG_BIN);
    if (installed) return attempt(join(installed.folder, 'psql'));
    throw new CommandError(
      `psql cannot be run (${codeOf(error)}); install PostgreSQL's client, or use --print.`,
      EXIT.failed,
    );
  });
}

async function probe(url: URL, ca: string): Promise<PeerCertificate> {
  // No other command needs the driver, so none waits for it to load.
  const { default: pg } = await import('pg');
  const client = new pg.Client({
    connectionString: url.href,
    ssl: { ca: [ca, ...rootCertificates] },
    connectionTimeoutMillis: PROBE_PATIENCE_MS,
    query_timeout: PROBE_PATIENCE_MS,
  }).on('error', () => {});
  try {
    await client.connect();
    await client.query('SELECT 1');
    return (client.connection.stream as TLSSocket).getPeerCertificate();
  } finally {
    client.connection.stream.destroy();
  }
}

export function splitScript(script: string): string[] {
  return splitStatements(script).map(({ text }) => text);
}
