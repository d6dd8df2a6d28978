import { createHash } from 'node:crypto';
import {
  chmodSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ROOT } from './root.js';

const STAND_IN = join(ROOT, 'test/support/initdb.sh');

/** A folder with the programs of `real`, whose initdb is quick. It is outside the clone, where PostgreSQL's user can reach it. */
export function withCachedInitdb(real) {
  const identity = `${process.getuid()} ${real} ${statSync(join(real, 'initdb')).mtimeMs} ${readFileSync(STAND_IN)}`;
  const folder = join(
    tmpdir(),
    `tenantry-test-programs-${createHash('sha256').update(identity).digest('hex').slice(0, 12)}`,
  );
  if (existsSync(folder)) return folder;
  const draft = mkdtempSync(`${folder}-`);
  for (const name of readdirSync(real).filter((program) => program !== 'initdb'))
    symlinkSync(join(real, name), join(draft, name));
  symlinkSync(real, join(draft, 'real'));
  copyFileSync(STAND_IN, join(draft, 'initdb'));
  mkdirSync(join(draft, 'clusters'));
  for (const [name, mode] of Object.entries({ '.': 0o755, initdb: 0o755, clusters: 0o1777 }))
    chmodSync(join(draft, name), mode);
  try {
    renameSync(draft, folder);
  } catch {
    // Another run made it meanwhile.
    rmSync(draft, { recursive: true });
  }
  return folder;
}
