/** Tries what backups, and a dedicated server's archive and recovery, will need, with the programs that will do it. */

import type pg from 'pg';
import { findPrograms, listPrograms, type Programs } from '../../../../shared/engines/postgres/programs.js';
import { messageOf } from '../../../../shared/errors.js';
import { randomHex } from '../../../../shared/secrets/tokens.js';
import type { Shortfalls } from '../../../engine/servers.js';
import type { ProgramContext } from '../../../servers/program.js';
import { programsFrom, runProgram } from './client-program.js';
import type { LoggedIn } from './inspect.js';

export const ARCHIVE_SLOT = 'tenantry_archive';

/** Has pg_dump go through its whole dialogue with the server, and dump nothing. */
export const LOG_IN_ONLY = ['--schema-only', '--exclude-schema=*', '--no-password'];

const ARCHIVE_ROOM = `SELECT
  (SELECT count(*) FROM pg_replication_slots WHERE slot_name <> '${ARCHIVE_SLOT}')
    < current_setting('max_replication_slots')::int AS "hasSlot",
  EXISTS (SELECT FROM pg_tablespace WHERE spcname NOT IN ('pg_default', 'pg_global')) AS "hasTablespaces"`;

export async function tryPrograms(
  context: ProgramContext,
  { client, login }: LoggedIn,
  major: number,
  archives: boolean,
): Promise<Shortfalls> {
  const found: Shortfalls = { missing: [], warnings: [] };
  const failureOf = (programs: Programs, name: string, ...args: string[]): Promise<string | undefined> =>
    runProgram(context, { programs, name, args, login }).then(() => undefined, messageOf);
  const requireRunning = async (programs: Programs, names: string[], purpose: string): Promise<boolean> => {
    const failures = (await Promise.all(names.map((name) => failureOf(programs, name, '--version')))).filter(Boolean);
    if (failures.length > 0) found.warnings.push(`${purpose} cannot work on this node: ${failures.join('; ')}.`);
    return failures.length === 0;
  };

  if (!listPrograms(context.config.pgBin).some((programs) => programs.major >= major)) {
    found.warnings.push(`Backups and moves need the programs of PostgreSQL ${major} or newer, ${ADD_THEM}.`);
    return found;
  }
  const programs = programsFrom(context, major);
  if (await requireRunning(programs, ['pg_dump', 'pg_restore', 'psql'], 'Backups')) {
    const failure = await failureOf(programs, 'pg_dump', ...LOG_IN_ONLY);
    if (failure) found.missing.push(`pg_dump must be able to log in, for backups (${failure})`);
  }
  if (!archives) return found;

  if (await requireRunning(programs, ['pg_receivewal', 'pg_basebackup'], 'Archiving')) {
    // Being told that there is no such slot shows that it was let in, and changes nothing.
    const slot = `tenantry_probe_${randomHex(6)}`;
    const failure = await failureOf(programs, 'pg_receivewal', '--drop-slot', `--slot=${slot}`, '--no-password');
    if (!failure?.includes(slot)) {
      found.missing.push(
        `pg_hba.conf must admit ${login.user} to the database "replication", which "all" does not match, and a WAL sender must be free, for the archive (${failure})`,
      );
    }
  }
  found.missing.push(...(await archiveObstacles(client)));
  const obstacle = recoveryObstacle(context, major);
  if (obstacle) found.warnings.push(obstacle);
  else if (await requireRunning(findPrograms(context.config.pgBin, major), ['postgres', 'pg_ctl'], 'Recovery')) {
    await requireRunning({ major, folder: '' }, ['tar', 'gzip'], 'Recovery');
  }
  return found;
}

const ADD_THEM =
  'which the admin node lacks; the operator must install them, add their folder to TENANTRY_PG_BIN if that is set, and restart the node';

/** WAL can be replayed only by the version that wrote it. */
export function recoveryObstacle({ config }: Pick<ProgramContext, 'config'>, major: number): string | undefined {
  if (listPrograms(config.pgBin).some((programs) => programs.major === major)) return undefined;
  return `Recovery needs the programs of PostgreSQL ${major}, ${ADD_THEM}.`;
}

async function archiveObstacles(client: pg.Client): Promise<string[]> {
  const [room] = (await client.query<{ hasSlot: boolean; hasTablespaces: boolean }>(ARCHIVE_ROOM)).rows;
  return [
    ...(room?.hasSlot ? [] : ['a replication slot must be free, for the archive']),
    ...(room?.hasTablespaces ? ['it must have no tablespaces of its own, which cannot be archived'] : []),
  ];
}
