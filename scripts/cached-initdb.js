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

/**
 * A folder with the programs of `real`, of which the one that makes a new server is quick.
 * It is outside the clone, where the servers' user can reach it.
 */
export function withCachedInitdb(real, initdb = 'initdb') {
  const standIn = join(ROOT, `test/support/${initdb}.sh`);
  const identity = `${process.getuid()} ${real} ${statSync(join(real, initdb)).mtimeMs} ${readFileSync(standIn)}`;
  const folder = join(
    tmpdir(),
    `tenantry-test-programs-${createHash('sha256').update(identity).digest('hex').slice(0, 12)}`,
  );
  if (existsSync(folder)) return folder;
  const draft = mkdtempSync(`${folder}-`);
  for (const name of readdirSync(real).filter((program) => program !== initdb))
    symlinkSync(join(real, name), join(draft, name));
  symlinkSync(real, join(draft, 'real'));
  copyFileSync(standIn, join(draft, initdb));
  mkdirSync(join(draft, 'clusters'));
  for (const [name, mode] of Object.entries({ '.': 0o755, [initdb]: 0o755, clusters: 0o1777 }))
    chmodSync(join(draft, name), mode);
  try {
    renameSync(draft, folder);
  } catch {
    // Another run made it meanwhile.
    rmSync(draft, { recursive: true });
  }
  return folder;
}
