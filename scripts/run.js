/** Runs a benchmark or fault run, written in TypeScript, against a fresh build. */
import { spawn } from 'node:child_process';
import { ensureApiDocument } from './api-types.js';
import { ensureDependencies } from './dependencies.js';
import { ensureBenchPrograms, ensurePostgres } from './programs.js';
import { ROOT } from './root.js';

ensureDependencies({ dev: true });
await ensureApiDocument();
await ensurePostgres();
if (process.argv[2].startsWith('bench/')) ensureBenchPrograms();
const child = spawn(process.execPath, ['--import=tsx', ...process.argv.slice(2)], { cwd: ROOT, stdio: 'inherit' });
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal));
child.on('exit', (code) => process.exit(code ?? 1));
