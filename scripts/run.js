/** Runs a benchmark or fault run, written in TypeScript, against a fresh build. */
import { spawn } from 'node:child_process';
import { dirname } from 'node:path';
import { ensureApiDocument } from './api-types.js';
import { ensureDependencies } from './dependencies.js';
import { ROOT } from './root.js';

ensureDependencies({ dev: true });
await ensureApiDocument();
const { ensurePostgres, ensurePrograms, programPath } = await import('./programs.js');
ensurePostgres();
ensurePrograms(process.argv[2].startsWith('bench/') ? ['mysql', 'pgbouncer', 'ps'] : ['mysql', 'ps']);
if (process.argv[2].startsWith('bench/') && process.argv[3] === 'mysql')
  ensurePrograms(['haproxy', 'openssl', 'sysbench']);
ensurePrograms(['mongodb']);
process.env.TENANTRY_MONGODB_BIN ||= dirname(programPath('mongodb'));
ensurePrograms(['valkey']);
if (['mongodb', 'redis'].includes(process.argv[3])) ensurePrograms(['haproxy', 'openssl']);
process.env.TENANTRY_REDIS_BIN ||= dirname(programPath('valkey'));
process.env.TENANTRY_MYSQL_BIN ||= dirname(programPath('mysql'));
const [script, ...args] = process.argv.slice(2);
const isFailover = script.startsWith('test/chaos/') && args[0] === 'failover';
if (isFailover) ensurePrograms(['etcd', 'patroni', 'patroniEtcd', 'postgresql15']);
const command = isFailover ? ['test/chaos/failover/main.ts', ...args.slice(1)] : [script, ...args];
const child = spawn(process.execPath, ['--import=tsx', ...command], { cwd: ROOT, stdio: 'inherit' });
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal));
child.on('exit', (code) => process.exit(code ?? 1));
