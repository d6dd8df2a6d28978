import { execFileSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { SetupError } from '../../errors.js';
import { foldersWith, installCommands, type Program, prefixOf } from '../../programs.js';

export const SUPPORTED_MAJORS = [18, 17, 16, 15];

/** One installation of PostgreSQL's programs. */
export interface Programs {
  folder: string;
  major: number;
}

const found = new Map<string | undefined, Programs[]>();

/** Every supported installation, the preferred one first. With `pgBin` set, only those that it names. */
export function listPrograms(pgBin: string | undefined): Programs[] {
  const known = found.get(pgBin);
  if (known?.length) return known;
  const folders = pgBin
    ? foldersOf(pgBin).filter((folder) => existsSync(join(folder, 'initdb')))
    : foldersWith(postgresProgram());
  const real = new Set(folders.map((folder) => dirname(realpathSync(join(folder, 'initdb')))));
  const installations = [...real].map((folder) => ({ folder, major: majorOf(folder) }));
  found.set(
    pgBin,
    installations.filter(({ major }) => SUPPORTED_MAJORS.includes(major)),
  );
  return found.get(pgBin) ?? [];
}

/** The programs of one major version, or the preferred ones when any will do. */
export function findPrograms(pgBin: string | undefined, major?: number): Programs {
  const programs = listPrograms(pgBin).find((candidate) => major === undefined || candidate.major === major);
  if (programs) return programs;
  const wanted = `PostgreSQL ${major ?? '15 to 18'}`;
  if (pgBin) throw new SetupError(`TENANTRY_PG_BIN names ${pgBin}, which does not hold the programs of ${wanted}.`);
  throw new SetupError(
    `${wanted} was not found; run \`${installCommand(major)}\`, or set TENANTRY_PG_BIN to its folder.`,
  );
}

export function postgresProgram(major?: number): Program {
  return {
    file: 'initdb',
    folders: SUPPORTED_MAJORS.flatMap((supported) => [
      `/usr/lib/postgresql/${supported}/bin`,
      `/usr/pgsql-${supported}/bin`,
      `/opt/homebrew/opt/postgresql@${supported}/bin`,
      `/usr/local/opt/postgresql@${supported}/bin`,
    ]).concat(join(homedir(), '.local/share/tenantry/postgres/bin')),
    brew: `postgresql@${major ?? 17}`,
    apt: major ? `postgresql-${major}` : 'postgresql',
    conda: postgresPackages(major),
  };
}

export function postgresPackages(major = 18): NonNullable<Program['conda']> {
  return { spec: `postgresql=${major}`, prefix: prefixOf('postgres') };
}

export function installCommand(major?: number): string {
  return installCommands(postgresProgram(major))[0]?.join(' ') ?? '';
}

/** Several are parted by commas, or as in PATH. */
export function foldersOf(pgBin: string): string[] {
  return existsSync(pgBin) ? [pgBin] : pgBin.split(/[,:]/).flatMap((folder) => folder.trim() || []);
}

function majorOf(folder: string): number {
  try {
    const version = execFileSync(join(folder, 'initdb'), ['--version'], { encoding: 'utf8', stdio: 'pipe' });
    return Number(/\) (\d+)/.exec(version)?.[1]);
  } catch {
    return Number.NaN;
  }
}
