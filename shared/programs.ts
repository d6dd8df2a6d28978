/** How an outside program is found and installed. */
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';

export interface Program {
  /** A file that shows a folder to hold the program. */
  file: string;
  /** Where to look after PATH. */
  folders?: string[];
  apt?: string;
  brew?: string;
  /** Packages of conda-forge, parted by spaces, and the prefix that they go in. */
  conda?: { spec: string; prefix: string };
}

/** Where Tenantry installs an engine. Root's home is closed to the user who runs the servers. */
export function prefixOf(engine: string): string {
  return join(process.getuid?.() === 0 ? '/opt' : join(homedir(), '.local/share'), 'tenantry', engine);
}

/** Every folder that holds the program, the preferred one first. */
export function foldersWith({ file, folders = [], conda }: Program): string[] {
  const onPath = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  const candidates = [...onPath, ...folders, ...(conda ? [join(conda.prefix, 'bin')] : [])];
  return candidates.filter((folder) => existsSync(join(folder, file)));
}

/** The commands that could install it on this machine, the preferred one first. */
export function installCommands({ apt, brew, conda }: Program): string[][] {
  const commands = [
    brew && process.platform === 'darwin' && ['brew', 'install', brew],
    apt && existsSync('/usr/bin/apt-get') && ['sudo', 'apt-get', 'install', '-y', apt],
    conda && ['micromamba', 'create', '-y', '-p', conda.prefix, '-c', 'conda-forge', ...conda.spec.split(' ')],
  ];
  return commands.filter((command) => Array.isArray(command));
}
