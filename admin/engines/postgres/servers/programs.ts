import { execFileSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { SetupError } from '../../../../shared/errors.js';

export const SUPPORTED_MAJORS = [18, 17, 16, 15];

/** Where `npm start` has micromamba put PostgreSQL. */
export const OWN_POSTGRES_PREFIX = join(homedir(), '.local/share/tenantry/postgres');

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
  const folders = (pgBin ? foldersOf(pgBin) : usualFolders()).filter((folder) => existsSync(join(folder, 'initdb')));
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

export function installCommand(major?: number): string {
  if (process.platform === 'darwin') return `brew install postgresql@${major ?? 17}`;
  if (existsSync('/usr/bin/apt-get')) return `sudo apt-get install -y postgresql${major ? `-${major}` : ''}`;
  return `micromamba create -y -p ${OWN_POSTGRES_PREFIX} -c conda-forge postgresql=${major ?? 18}`;
}

/** Several are parted by commas, or as in PATH. */
export function foldersOf(pgBin: string): string[] {
  return existsSync(pgBin) ? [pgBin] : pgBin.split(/[,:]/).flatMap((folder) => folder.trim() || []);
}

function usualFolders(): string[] {
  const versioned = SUPPORTED_MAJORS.flatMap((major) => [
    `/usr/lib/postgresql/${major}/bin`,
    `/usr/pgsql-${major}/bin`,
    `/opt/homebrew/opt/postgresql@${major}/bin`,
    `/usr/local/opt/postgresql@${major}/bin`,
  ]);
  const onPath = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  return [...onPath, ...versioned, join(OWN_POSTGRES_PREFIX, 'bin')];
}

function majorOf(folder: string): number {
  try {
    const version = execFileSync(join(folder, 'initdb'), ['--version'], { encoding: 'utf8', stdio: 'pipe' });
    return Number(/\) (\d+)/.exec(version)?.[1]);
  } catch {
    return Number.NaN;
  }
}
