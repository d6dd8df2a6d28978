/** Copies of databases by pg_dump and pg_restore. Neither logs in as a superuser. */

import { Readable } from 'node:stream';
import type pg from 'pg';
import { PostgresError } from 'pg-error-enum';
import { ownSettings } from '../../../../shared/catalog/own-sessions.js';
import type { PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { EXTENSIONS_SCHEMA } from '../../../../shared/engines/postgres/extensions.js';
import { listPrograms, type Programs } from '../../../../shared/engines/postgres/programs.js';
import { familyRole } from '../../../../shared/engines/postgres/roles.js';
import { codeOf } from '../../../../shared/errors.js';
import type { Bytes, FillOptions } from '../../../engine/dumps.js';
import { type ProgramContext, ProgramFailure } from '../../../servers/program.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { shareLargeObjectsSql } from '../databases/privileges.js';
import { restoreSettings } from '../databases/settings.js';
import {
  type ProgramCall,
  type ProgramLogin,
  programsFrom,
  runProgram,
  streamProgram,
} from '../servers/client-program.js';
import { loginOf, withDatabase, withServer } from '../servers/connections.js';
import { inspectServer } from '../servers/inspect.js';
import { isManaged } from '../servers/managed.js';
import { type Archive, isCopied, openArchive, stagesOf, viewOf } from './archive.js';
import { dropChecks, suspendChecks } from './checks.js';
import { withCleanStart } from './clean-start.js';
import { runDefinitions } from './definitions.js';
import { analyze, refreshViews, regenerateColumns, type Sessions } from './derived-data.js';

/** The superuser's objects that serve a move, or create extensions. A workspace's capture is made so that pg_dump leaves it out. */
const LEFT_OUT = ['--exclude-schema=tenantry_move', `--exclude-schema=${EXTENSIONS_SCHEMA}`];
const DUMP_FLAGS = [
  '--format=custom',
  '--compress=0',
  '--no-password',
  '--encoding=UTF8',
  '--no-publications',
  '--no-subscriptions',
  '--no-security-labels',
  '--lock-wait-timeout=120s',
];
export const COMPRESSED = '--compress=1';
const MAX_FOREIGN_SCHEMA_BYTES = 64 << 20;
/** From this version on, pg_restore sets `transaction_timeout`, which older servers do not know. */
const TRANSACTION_TIMEOUT_SINCE = 17;

export interface DumpOptions extends FillOptions {
  /** An exported snapshot, whose transaction the caller keeps open. */
  snapshot?: string;
  section?: 'pre-data' | 'data' | 'post-data';
  /** `custom` is what `restoreDatabase` reads. `plain` is SQL text, without owners. */
  format?: 'custom' | 'plain';
  /** More flags for pg_dump, such as `--no-privileges`. */
  extraArgs?: string[];
}

interface RestoreOptions extends FillOptions {
  /** Leaves the materialized views empty, for a caller that has their rows. */
  withoutViews?: boolean;
}

/** The stream ends only after pg_dump has succeeded; else it fails. Destroying it stops pg_dump. */
export function dumpDatabase(services: Services, database: PlacedDatabase, options: DumpOptions = {}): Readable {
  const dump = async function* (): AsyncGenerator<Buffer> {
    const programs = programsFrom(services, await majorOf(services, database.server));
    const { server, name } = database;
    // On a managed server the agent may not see all rows and large objects. pg_dump runs none of a user's code.
    const login = isManaged(server) ? superuserLogin(services, server, name) : loginOf(services, database);
    yield* withCleanStart(services, database, (attempt) => dumpLogin(attempt, programs, login, options));
  };
  return Readable.from(dump(), { objectMode: false });
}

/** Resolves to its warnings. */
export async function restoreDatabase(
  services: Services,
  database: PlacedDatabase,
  input: Bytes,
  options: RestoreOptions = {},
): Promise<string[]> {
  const archive = await openArchive(services, input);
  try {
    // First, since a setting such as TimeZone decides what views and generated columns hold.
    await restoreSettings(services, await archive.creation(), database);
    return await withDatabase(services, database, 'superuser', (superuser) =>
      withDatabase(services, database, 'owner', (owner) =>
        restoreStages(services, database, { owner, superuser }, archive, options),
      ),
    );
  } finally {
    archive.close();
  }
}

async function restoreStages(
  services: Services,
  database: PlacedDatabase,
  sessions: Sessions,
  archive: Archive,
  { schemaOnly, withoutViews }: RestoreOptions,
): Promise<string[]> {
  const { superuser } = sessions;
  const { beforeRows, rows, afterRows, views } = stagesOf(archive.entries);
  const managed = isManaged(database.server);
  let undo = await runDefinitions(sessions, await archive.statements(beforeRows), { managed });
  const checksAgain = managed ? await dropChecks(sessions) : [];
  const reinstateChecks = managed ? '' : await suspendChecks(superuser);
  if (!schemaOnly && rows.length > 0) {
    const { major } = await inspectServer(superuser);
    const call = archive.restoreCall(
      [`--dbname=${database.name}`, `--role=${familyRole(database.family, 'owner')}`],
      rows,
    );
    await runRestore(
      services,
      { ...call, login: { ...loginOf(services, database), settings: ownSettings(major) } },
      major,
    );
  }
  await archive.finish();
  await regenerateColumns(sessions);
  // A parent's check that is added later is compared with its children's.
  await superuser.query(reinstateChecks);
  undo += await runDefinitions(sessions, [...checksAgain, ...(await archive.statements(afterRows))], { managed });
  await superuser.query(shareLargeObjectsSql(database));
  if (!schemaOnly) await analyze(services, sessions, 'tables');
  const warnings = schemaOnly || withoutViews ? [] : await refreshViews(services, sessions, views.map(viewOf));
  await superuser.query(undo);
  if (!archive.entries.some(({ text }) => text.startsWith('SCHEMA - public '))) await dropPublicSchema(superuser);
  return warnings;
}

/** Every new database has it, but the original did not. */
async function dropPublicSchema(superuser: pg.Client): Promise<void> {
  await superuser.query('DROP SCHEMA IF EXISTS public').catch((error: unknown) => {
    if (codeOf(error) !== PostgresError.DEPENDENT_OBJECTS_STILL_EXIST) throw error;
  });
}

export function copyDatabase(
  services: Services,
  source: PlacedDatabase,
  target: PlacedDatabase,
  options: Omit<DumpOptions, 'format'> & RestoreOptions = {},
): Promise<string[]> {
  return restoreDatabase(services, target, dumpDatabase(services, source, options), options);
}

/** The schema of a user's outside database as SQL, without owners and grants. */
export async function dumpForeignSchema(
  services: Services,
  login: ProgramLogin,
  extraArgs: string[] = [],
): Promise<string> {
  const newest = Math.max(0, ...listPrograms(services.config.pgBin).map(({ major }) => major));
  const options: DumpOptions = { schemaOnly: true, format: 'plain', extraArgs: ['--no-privileges', ...extraArgs] };
  const chunks: Buffer[] = [];
  let size = 0;
  // It may be an older server, or a pooler, and refuse settings that it does not know.
  const plainLogin = { ...login, settings: {} };
  for await (const chunk of dumpLogin(services, programsFrom(services, newest), plainLogin, options)) {
    size += chunk.length;
    if (size > MAX_FOREIGN_SCHEMA_BYTES) throw new Error('The schema is over 64 MB of SQL; import it in parts.');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}

/** For a database that the catalog does not list. */
export async function* dumpLogin(
  services: Services,
  programs: Programs,
  login: ProgramLogin,
  options: DumpOptions = {},
): AsyncGenerator<Buffer> {
  services.checkpoint();
  const args = [...DUMP_FLAGS, ...LEFT_OUT, ...(options.extraArgs ?? [])];
  if (options.schemaOnly) args.push('--schema-only');
  if (options.snapshot) args.push(`--snapshot=${options.snapshot}`);
  if (options.section) args.push(`--section=${options.section}`);
  const custom = streamProgram(services, { programs, name: 'pg_dump', args, login });
  if (options.format !== 'plain') return yield* custom;
  // pg_dump has no flag that leaves event triggers out, but pg_restore takes a list.
  const archive = await openArchive(services, custom);
  try {
    yield* streamProgram(
      services,
      archive.restoreCall(['--file=-', '--no-owner', '--no-tablespaces'], archive.entries.filter(isCopied)),
    );
    await archive.finish();
  } finally {
    archive.close();
  }
}

/** Runs pg_restore on a server of that major version, and fails if any statement does. */
export async function runRestore(context: ProgramContext, call: ProgramCall, serverMajor: number): Promise<void> {
  const tooNew = call.programs.major >= TRANSACTION_TIMEOUT_SINCE && serverMajor < TRANSACTION_TIMEOUT_SINCE;
  const args = [...call.args, '--no-password', '--no-owner', '--no-tablespaces'];
  if (!tooNew) args.push('--exit-on-error');
  await runProgram(context, { ...call, args }).catch((error: unknown) => {
    const onlyTheSetting = /"transaction_timeout"[\s\S]*errors ignored on restore: 1\s*$/;
    if (!(tooNew && error instanceof ProgramFailure && onlyTheSetting.test(error.stderr))) throw error;
  });
}

export async function majorOf(services: Services, server: Server): Promise<number> {
  return (await withServer(services, server, inspectServer)).major;
}
