import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { foldersWith, prefixOf } from '../../programs.js';

export const MONGODB_PACKAGES = { spec: 'mongodb=8 mongo-tools', prefix: prefixOf('mongodb') };

const supported = new Set<string>();

/** The path of one of MongoDB's programs. It looks each time, so that installing them needs no restart. */
export function findProgram(mongodbBin: string | undefined, file: string): string | undefined {
  const folders = mongodbBin ? [mongodbBin] : foldersWith({ file, conda: MONGODB_PACKAGES });
  return folders
    .map((folder) => join(folder, file))
    .find((path) => existsSync(path) && (file !== 'mongod' || isSupported(path)));
}

/** A distribution's own may be far older. */
function isSupported(path: string): boolean {
  if (!supported.has(path) && /^db version v[78]\./.test(String(spawnSync(path, ['--version']).stdout)))
    supported.add(path);
  return supported.has(path);
}
