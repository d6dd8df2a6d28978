import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { foldersWith, type Program, prefixOf } from '../../programs.js';

export const MYSQL_PACKAGES = { spec: 'mysql-server=8.4 mysql-client=8.4', prefix: prefixOf('mysql') };

/** Those that a node runs, or `tenantry connect`. */
export const PROGRAMS = ['mysqld', 'mysql'];

function mysqlProgram(file: string): Program {
  return {
    file,
    folders: ['/usr/sbin', '/usr/local/mysql/bin', '/opt/homebrew/opt/mysql@8.4/bin', '/usr/local/opt/mysql@8.4/bin'],
    conda: MYSQL_PACKAGES,
  };
}

const genuine = new Map<string, boolean>();

/** The folder that holds one of MySQL's programs. It looks each time, so that installing them needs no restart. */
export function findProgram(mysqlBin: string | undefined, name: string): string | undefined {
  const folders = mysqlBin ? [mysqlBin].filter((bin) => existsSync(join(bin, name))) : foldersWith(mysqlProgram(name));
  return folders.find((folder) => isGenuine(join(folder, name)));
}

/** MariaDB installs its programs under the same names. */
function isGenuine(path: string): boolean {
  try {
    if (!genuine.has(path)) {
      const version = execFileSync(path, ['--no-defaults', '--version'], { encoding: 'utf8', stdio: 'pipe' });
      genuine.set(path, /Ver [89]\./.test(version) && !version.includes('MariaDB'));
    }
  } catch {
    // It may be in the middle of being installed.
  }
  return genuine.get(path) ?? false;
}
