/** Copies of databases by pg_dump and pg_restore. Both log in as the database's agent, never as a superuser. */
import { Readable } from 'node:stream';
import { familyRole } from '../../shared/catalog/names.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { codeOf } from '../../shared/errors.js';
import type { Services } from '../services.js';
import { withoutChecks } from './checks.js';
import {
  type Bytes,
  type ProgramCall,
  type ProgramContext,
  ProgramFailure,
  type ProgramLogin,
  programsFrom,
  runProgram,
  streamProgram,
} from './client-program.js';
import { agentLogin, type PlacedDatabase, withDatabase, withServer } from './connections.js';
import { openArchive } from './dump-archive.js';
import { inspectServer } from './inspect.js';
import { listPrograms, type Programs } from './programs.js';

/** The superuser's objects that serve a move. A workspace's capture is made so that pg_dump leaves it out. */
const LEFT_OUT = '--exclude-schema=tenantry_move';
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
const MAX_FOREIGN_SCHEMA_BYTES = 64 << 20;
const ROWS = /^(TABLE DATA|BLOB|LARGE OBJECT)/;
const VIEW_DATA = 'MATERIALIZED VIEW DATA ';
/** From this version on, pg_restore sets `transaction_timeout`, which older servers do not know. */
const TRANSACTION_TIMEOUT_SINCE = 17;
/** SQLSTATE classes that blame a statement's own text or data, not the server. */
const STATEMENT_FAULT = /^(21|22|23|2F|38|39|42|55000|P0)/;

export interface DumpOptions {
  schemaOnly?: boolean;
  /** An exported snapshot, whose transaction the caller keeps open. */
  snapshot?: string;
  section?: 'pre-data' | 'data' | 'post-data';
  /** `custom` is what `restoreDatabase` reads. `plain` is SQL text, without owners. */
  format?: 'custom' | 'plain';
  /** More flags for pg_dump, such as `--no-privileges`. */
  extraArgs?: string[];
}

/** The stream ends only after pg_dump has succeeded; else it fails. Destroying it stops pg_dump. */
export function dumpDatabase(services: Services, database: PlacedDatabase, options: DumpOptions = {}): Readable {
  const dump = async function* (): AsyncGenerator<Buffer> {
    const programs = programsFrom(services, await majorOf(services, database.server));
    yield* dumpLogin(services, programs, agentLogin(services, database), options);
  };
  return Readable.from(dump(), { objectMode: false });
}

/** Fills a 'for-restore' database of the dump's family. After a failure it is half filled: discard it. */
export async function restoreDatabase(services: Services, database: PlacedDatabase, input: Bytes): Promise<void> {
  const archive = await openArchive(services, input);
  try {
    archive.useUsualSearchPath();
    const args = [`--dbname=${database.name}`, `--role=${familyRole(database.family, 'owner')}`];
    const major = await majorOf(services, database.server);
    const run = (call: ProgramCall): Promise<void> =>
      runRestore(services, { ...call, login: agentLogin(services, database) }, major);
    const wanted = (entry: string): boolean => isCopied(entry) && !entry.startsWith(VIEW_DATA);
    const firstRows = archive.entries.findIndex((entry) => ROWS.test(entry));
    if (firstRows < 0 || !archive.mentions('CHECK (')) await run(archive.restoreCall(args, wanted));
    else {
      // pg_restore leaves grants until last, since one may take a right from the owner.
      const early = (entry: string, index: number): boolean => index < firstRows && !entry.startsWith('ACL ');
      await run(archive.definitionsCall(args, (entry, index) => wanted(entry) && early(entry, index)));
      const rest = archive.restoreCall(args, (entry, index) => wanted(entry) && !early(entry, index));
      await withoutChecks(services, database, () => run(rest));
    }
    await archive.finish();
  } finally {
    archive.close();
  }
  const views = archive.entries.filter((entry) => entry.startsWith(VIEW_DATA));
  if (views.length > 0) await refreshViews(services, database, views);
}

export function copyDatabase(
  services: Services,
  source: PlacedDatabase,
  target: PlacedDatabase,
  options: Omit<DumpOptions, 'format'> = {},
): Promise<void> {
  return restoreDatabase(services, target, dumpDatabase(services, source, options));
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
  const args = [...DUMP_FLAGS, LEFT_OUT, ...(options.extraArgs ?? [])];
  if (options.schemaOnly) args.push('--schema-only');
  if (options.snapshot) args.push(`--snapshot=${options.snapshot}`);
  if (options.section) args.push(`--section=${options.section}`);
  const custom = streamProgram(services, { programs, name: 'pg_dump', args, login });
  if (options.format !== 'plain') return yield* custom;
  // pg_dump has no flag that leaves event triggers out, but pg_restore takes a list.
  const archive = await openArchive(services, custom);
  try {
    yield* streamProgram(services, archive.restoreCall(['--file=-', '--no-owner', '--no-tablespaces'], isCopied));
    await archive.finish();
  } finally {
    archive.close();
  }
}

/** Only a superuser can make an event trigger. */
function isCopied(entry: string): boolean {
  return !/^(COMMENT - )?EVENT TRIGGER /.test(entry);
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

/**
 * A view's query may fail on today's rows, or without a setting that a policy reads. That view stays empty until its
 * next refresh, since it is no reason to lose the tables.
 */
function refreshViews(services: Services, database: PlacedDatabase, entries: string[]): Promise<void> {
  return withDatabase(services, database, 'owner', async (client) => {
    const { rows } = await client.query<{ name: string }>(
      `SELECT format('%I.%I', schemaname, matviewname) AS name
       FROM unnest($1::text[]) WITH ORDINALITY listed (entry, place)
       JOIN pg_catalog.pg_matviews ON translate(schemaname || ' ' || matviewname, E'\\r\\n', '  ') = entry
       ORDER BY place`,
      [entries.map((entry) => entry.slice(VIEW_DATA.length, entry.lastIndexOf(' ')))],
    );
    for (const { name } of rows) {
      await client.query(`REFRESH MATERIALIZED VIEW ${name}`).catch((error: unknown) => {
        if (!STATEMENT_FAULT.test(codeOf(error) ?? '')) throw error;
        services.log.warn({ err: error, database: database.name, view: name }, 'a materialized view stays empty');
      });
    }
  });
}

export async function majorOf(services: Services, server: Server): Promise<number> {
  return (await withServer(services, server, inspectServer)).major;
}
