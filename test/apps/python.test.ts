import { cpSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { programPath, ROOT, run } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { borrowTenantry } from '../support/tenantry.js';

/** The one that Debian's packages are for. */
const PYTHON = '/usr/bin/python3';

// A copy, so that no tool leaves its files in the checkout.
const folder = scratchFolder();
const [cwd, installed] = [join(folder, 'package'), join(folder, 'installed')];
cpSync(join(ROOT, 'clients/python'), cwd, { recursive: true });

async function passes(what: string, program: string, args: string[], env: NodeJS.ProcessEnv = {}) {
  const { code, stdout, stderr } = await run(program, args, { cwd, env });
  t.equal(code, 0, what, { output: stdout + stderr });
}

await passes('lint', programPath('ruff'), ['check']);
await passes('format', programPath('ruff'), ['format', '--check']);
await passes('strict types', PYTHON, ['-m', 'mypy']);
await passes('it builds', PYTHON, ['-m', 'build', '--wheel', '--no-isolation']);
const [wheel] = readdirSync(join(cwd, 'dist'));
const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
t.equal(wheel, `tenantry-${version}-py3-none-any.whl`);
await passes('it installs', PYTHON, [
  '-m',
  'pip',
  'install',
  '--no-index',
  '--no-deps',
  '--target',
  installed,
  `dist/${wheel}`,
]);
t.ok(readdirSync(join(installed, 'tenantry')).includes('py.typed'));
rmSync(join(cwd, 'src'), { recursive: true });

const node = await borrowTenantry(t);
const env = { PYTHONPATH: installed, TENANTRY_URL: node.url, TENANTRY_API_KEY: (await node.signUp()).apiKey };
await passes('the installed package passes its tests', PYTHON, ['-m', 'pytest', '-q', '--tb=short'], env);
