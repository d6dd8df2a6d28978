import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { freshClone, npmEnv } from '../support/checkout.js';
import { psql, ROOT, run, startProgram } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { prepareTenantry } from '../support/tenantry.js';

const clone = freshClone();

async function succeed(cwd: string, program: string, ...args: string[]) {
  const { code, stdout, stderr } = await run(program, args, { cwd, env: npmEnv() });
  if (code !== 0) throw new Error(`${program} ${args.join(' ')} failed:\n${stdout}${stderr}`);
  return stdout;
}

async function install(...args: string[]) {
  const folder = scratchFolder({ onDisk: true });
  writeFileSync(join(folder, 'package.json'), '{"type":"module"}');
  await succeed(folder, 'npm', 'install', ...args);
  return folder;
}

async function runsTheMainJob(t, cwd: string) {
  const node = await prepareTenantry();
  const server = await startProgram('npx', ['tenantry', 'up', '--demo'], 'TENANTRY_API_KEY=', { cwd, env: node.env });
  t.teardown(() => server.stop());
  const [, url] = /psql '(.*)'/.exec(server.output)!;
  t.equal((await psql(url, 'SELECT count(*) FROM products')).stdout, '3');

  const [, script] = /<script[^>]* src="([^"]+)"/.exec(await (await fetch(node.url)).text())!;
  const bundle = await fetch(new URL(script, node.url));
  t.match([bundle.status, bundle.headers.get('content-type')], [200, /javascript/], 'the dashboard is served');

  const program = `import { createClient } from 'tenantry/client';
    const client = createClient({ url: process.env.URL, token: process.env.KEY });
    console.log((await client.get('/tenants')).count);`;
  const env = { URL: node.url, KEY: /TENANTRY_API_KEY=(\S+)/.exec(server.output)![1] };
  t.equal((await run(process.execPath, ['--input-type=module', '-e', program], { cwd, env })).stdout, '2\n');
}

async function hasTypes(t, cwd: string) {
  writeFileSync(
    join(cwd, 'use.ts'),
    `import { createClient } from 'tenantry/client';
     const client = createClient({ url: '' });
     export const id: string = (await client.get('/tenants/{id}', { path: { id: 'acme' } })).tenant_id;
     const body = { blueprint: 'shop', query: 'SELECT 1' };
     export const count = (await client.post('/tenants/{id}/query', { path: { id }, body })).result.rows.length;
     // @ts-expect-error The body lacks its fields.
     await client.post('/tenants', { body: {} });`,
  );
  const flags = ['--noEmit', '--strict', '--module', 'nodenext', '--target', 'es2022'];
  t.equal(await succeed(cwd, join(ROOT, 'node_modules/.bin/tsc'), ...flags, 'use.ts'), '');
}

t.test('installed from the file that npm run package builds', async (t) => {
  await succeed(clone, 'npm', 'run', 'package');
  const file = readdirSync(clone).find((name) => name.endsWith('.tgz'))!;
  const folder = await install('--ignore-scripts', join(clone, file));
  await hasTypes(t, folder);
  await runsTheMainJob(t, folder);
});

t.test('installed from git, with scripts turned off', async (t) => {
  const folder = await install('--ignore-scripts', `git+file://${clone}`);
  await runsTheMainJob(t, folder);

  for (const gone of ['tenantry/dist', 'esbuild']) rmSync(join(folder, 'node_modules', gone), { recursive: true });
  const { code, stderr } = await run('npx', ['tenantry', '--help'], { cwd: folder });
  t.match({ code, stderr }, { code: 1, stderr: /^Tenantry is not built.*npm run build/ }, 'it says how to get a build');
});
