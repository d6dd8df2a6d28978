import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { foldersWith, prefixOf } from '../../programs.js';

export const REDIS_PACKAGES = { spec: 'valkey-server=9', prefix: prefixOf('redis') };

/** The path of Valkey's program, else of Redis's. It looks each time, so that installing them needs no restart. */
export function findProgram(redisBin: string | undefined, program: 'server' | 'cli'): string | undefined {
  return [`valkey-${program}`, `redis-${program}`]
    .flatMap((file) =>
      (redisBin ? [redisBin] : foldersWith({ file, conda: REDIS_PACKAGES })).map((folder) => join(folder, file)),
    )
    .find((path) => existsSync(path));
}
