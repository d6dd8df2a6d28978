import { spawnSync } from 'node:child_process';
import { ensureDependencies } from './dependencies.js';
import { ROOT } from './root.js';

ensureDependencies({ dev: true });
await import('./prepare.js');
const pack = ['pack', '--ignore-scripts', '--loglevel=error', ...process.argv.slice(2)];
process.exit(spawnSync('npm', pack, { cwd: ROOT, stdio: 'inherit' }).status ?? 1);
