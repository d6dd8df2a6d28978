import { join } from 'node:path';
import t from 'tap';
import { query } from '../support/postgres.js';
import { ROOT, startProgram } from '../support/programs.js';
import { reservePort } from '../support/scratch.js';
import { borrowTenantry } from '../support/tenantry.js';

const node = await borrowTenantry(t);
const account = await node.signUp();
const port = await reservePort();
const example = await startProgram(process.execPath, ['--import=tsx', 'examples/notes/main.ts'], 'Notes is at', {
  cwd: ROOT,
  env: {
    TENANTRY_URL: node.url,
    TENANTRY_API_KEY: account.apiKey,
    NODE_EXTRA_CA_CERTS: join(node.dataDir, 'ca.pem'),
    PORT: String(port),
  },
});
t.teardown(() => example.stop());

const visit = (path: string, cookie = '', form?: Record<string, string>) =>
  fetch(`http://127.0.0.1:${port}${path}`, {
    method: form ? 'POST' : 'GET',
    headers: { cookie },
    body: form && new URLSearchParams(form),
    redirect: 'manual',
  });
const startTeam = async (team: string) =>
  (await visit('/teams', '', { team })).headers.get('set-cookie')!.split(';')[0];
const notesOf = async (cookie: string) => (await (await visit('/', cookie)).text()).match(/(?<=<li>).*?(?=<\/li>)/g);

t.test('each team has its notes in a database of its own', async (t) => {
  const [red, blue] = [await startTeam('red'), await startTeam('blue')];
  await visit('/notes', red, { text: "it's <b>red</b>" });
  await visit('/notes', blue, { text: 'blue' });
  t.same(await notesOf(red), ['it&#39;s &lt;b&gt;red&lt;/b&gt;']);
  t.same(await notesOf(blue), ['blue']);
  const { databases } = await account.get('/tenants/blue');
  t.same(await query(databases[0].connection.connection_string, 'SELECT text FROM notes'), [{ text: 'blue' }]);

  t.equal((await visit('/notes', red.replace('red', 'blue'), { text: 'forged' })).status, 401);
  t.equal((await visit('/teams', '', { team: 'red' })).status, 400, 'a team cannot be taken over');
});
