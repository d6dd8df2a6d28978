/** Making views, routines and triggers. The session is the owner's, who so becomes their definer. */
import { isDeepStrictEqual } from 'node:util';
import { clauseOf } from '../../../../shared/errors.js';
import { errnoOf } from '../errors.js';
import { quoteName, quoteText } from '../quote.js';
import { readCollation, readPrograms, type StoredProgram } from './definitions.js';
import { COPY_SETTINGS, fromRaw, type RawSession, toRaw } from './raw-session.js';

/** A column, table, function or view that a view reads is missing, or is not the owner's to read. */
const BROKEN_VIEW = [1054, 1142, 1143, 1146, 1305, 1356, 1370, 1462];

export function describeProgram({ kind, name }: StoredProgram): string {
  return `${kind.toLowerCase()} ${quoteName(fromRaw(name))}`;
}

/** Leaves the database with just these, and that collation. Resolves to a sentence for each view that cannot be made. */
export async function setPrograms(owner: RawSession, wanted: StoredProgram[], collation: string): Promise<string[]> {
  const present = await readPrograms(owner);
  // The order of triggers comes from the order in which they are made.
  const isAmong = (programs: StoredProgram[], program: StoredProgram): boolean =>
    program.kind === 'TRIGGER'
      ? isDeepStrictEqual(triggersOf(present), triggersOf(wanted))
      : programs.some((other) => other.name === program.name && isDeepStrictEqual(other, program));
  await dropPrograms(
    owner,
    present.filter((program) => !isAmong(wanted, program)),
  );
  const warnings = await createPrograms(
    owner,
    wanted.filter((program) => !isAmong(present, program)),
  );
  await setCollation(owner, collation);
  return warnings;
}

export async function dropPrograms(owner: RawSession, programs: StoredProgram[]): Promise<void> {
  for (const { kind, name } of programs) await owner.run(`DROP ${kind} IF EXISTS ${quoteName(name)}`);
}

function triggersOf(programs: StoredProgram[]): StoredProgram[] {
  return programs.filter(({ kind }) => kind === 'TRIGGER');
}

/** A view may read views that come after it, so those that fail are tried again while any succeeds. */
async function createPrograms(owner: RawSession, programs: StoredProgram[]): Promise<string[]> {
  const failures = new Map<StoredProgram, unknown>();
  for (const program of programs) {
    await createProgram(owner, program).catch((error: unknown) => {
      if (program.kind !== 'VIEW' || !BROKEN_VIEW.includes(errnoOf(error) ?? 0)) throw error;
      failures.set(program, error);
    });
  }
  if (failures.size > 0 && failures.size < programs.length) return createPrograms(owner, [...failures.keys()]);
  return [...failures].map(
    ([view, error]) => `The ${describeProgram(view)} no longer works, and was left out: ${clauseOf(error)}.`,
  );
}

async function createProgram(owner: RawSession, program: StoredProgram): Promise<void> {
  const { sql, sqlMode, charset, collation, databaseCollation } = program;
  if (databaseCollation) await setCollation(owner, databaseCollation);
  await owner.run(`SET sql_mode = ${quoteText(sqlMode)}, character_set_client = ${quoteText(charset)},
    collation_connection = ${quoteText(collation)}`);
  await owner.run(sql.join(quoteName(toRaw(owner.login.database)))).finally(() => owner.run(`SET ${COPY_SETTINGS}`));
}

async function setCollation(owner: RawSession, collation: string): Promise<void> {
  if ((await readCollation(owner)) !== collation) await owner.run(`ALTER DATABASE COLLATE ${quoteName(collation)}`);
}
