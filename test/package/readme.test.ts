import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { freshClone, npmEnv } from '../support/checkout.js';
import { ROOT, run, startProgram } from '../support/programs.js';
import { postmastersIn, scratchFolder } from '../support/scratch.js';
import { prepareTenantry } from '../support/tenantry.js';

const readme = readFileSync(join(ROOT, 'README.md'), 'utf8');
const blocks = [...readme.matchAll(/```sh\n(.*?)```/gs)].map(([, block]) => block.trim().split('\n'));
const [[start], ownTenant, deployment] = blocks;

const cwd = freshClone();
const node = await prepareTenantry();
const env = { ...npmEnv(), ...node.env, XDG_CONFIG_HOME: scratchFolder() };
const shell = (line: string, input = '') => run('bash', ['-c', line], { cwd, env, input });
const serve = () => startProgram('bash', ['-c', start], 'TENANTRY_API_KEY=', { cwd, env });
const psqlLines = (output: string) => output.match(/psql '.*'/g) ?? [];

let server = await serve();
t.teardown(() => server.stop());

t.test('the first command, in a fresh clone, ends at two psql lines that work', async (t) => {
  const counts = [];
  for (const line of psqlLines(server.output))
    counts.push((await shell(`${line} -XAtc 'SELECT count(*) FROM products'`)).stdout);
  t.same(counts, ['3\n', '2\n']);
  t.equal((await shell('git status --porcelain')).stdout, '', 'it changes no tracked file');
});

t.test('the next commands make a tenant, open psql on it, and change its schema', async (t) => {
  for (const line of [...ownTenant, ...deployment]) {
    const { code, stdout, stderr } = await shell(line, line.includes('signup') ? 'correct horse\n' : '\\dt\n');
    t.equal(code, 0, line, { stderr });
    if (line.includes(' connect ')) t.match(stdout, 'orders');
  }
  t.match((await shell("npx tenantry connect acme -- -c '\\d orders'")).stdout, 'gift_note');
});

t.test('Ctrl-C stops it all, and the next start has the same sample', async (t) => {
  const before = psqlLines(server.output);
  await server.stop();
  t.same(postmastersIn(node.dataDir), []);
  server = await serve();
  t.same(psqlLines(server.output), before);
  t.notMatch(server.output, 'Installing');
});
