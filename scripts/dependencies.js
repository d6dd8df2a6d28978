import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fail, ROOT, succeeds } from './root.js';

function packagesIn(lockFile) {
  const path = join(ROOT, lockFile);
  return existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')).packages : {};
}

/** Installs what the lock file asks for and node_modules lacks. Running needs far fewer packages than testing. */
export function ensureDependencies({ dev }) {
  const [major, minor] = process.versions.node.split('.').map(Number);
  if (major < 20 || (major === 20 && minor < 19)) fail(`Tenantry needs Node 20.19 or later, not ${process.version}.`);
  const installed = packagesIn('node_modules/.package-lock.json');
  const isStale = ([path, wanted]) =>
    path &&
    !(wanted.optional || wanted.devOptional || (wanted.dev && !dev)) &&
    (installed[path]?.version !== wanted.version || !existsSync(join(ROOT, path)));
  if (!Object.entries(packagesIn('package-lock.json')).some(isStale)) return;
  console.error('Installing packages…');
  const which = dev || Object.values(installed).some((entry) => entry.dev) ? '--include=dev' : '--omit=dev';
  if (
    !succeeds('npm', ['install', '--no-save', '--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error', which])
  ) {
    fail('The packages could not be installed; mend what npm says above, and try again.');
  }
}
