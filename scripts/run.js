/** Runs a benchmark or fault run, written in TypeScript, against a fresh build. */
import { spawn } from 'node:child_process';
import { ensureApiDocument } from './api-types.js';
import { ensureDependencies } from './dependencies.js';
import { ROOT } from './root.js';

ensureDependencies({ dev: true });
await ensureApiDocument();
const { ensurePostgres, ensurePrograms } = await import('./programs.js');
ensurePostgres();
ensurePrograms(process.argv[2].startsWith('bench/') ? ['pgbouncer', 'ps'] : ['ps']);
const child = spawn(process.execPath, ['--import=tsx', ...process.argv.slice(2)], { cwd: ROOT, stdio: 'inherit' });
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal));
child.on('exit', (code) => process.exit(code ?? 1));
