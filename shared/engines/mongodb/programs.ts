import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { foldersWith, prefixOf } from '../../programs.js';

export const MONGODB_PACKAGES = { spec: 'mongodb=8 mongo-tools', prefix: prefixOf('mongodb') };

/** The path of one of MongoDB's programs. It looks each time, so that installing them needs no restart. */
export function findProgram(mongodbBin: string | undefined, file: string): string | undefined {
  const folders = mongodbBin ? [mongodbBin] : foldersWith({ file, conda: MONGODB_PACKAGES });
  return folders.map((folder) => join(folder, file)).find((path) => existsSync(path));
}
