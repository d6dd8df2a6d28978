import { build } from 'esbuild';
import t from 'tap';
import { startBrowser } from '../support/browser.js';
import { ROOT } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';

const node = await startTenantry(t);
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE item (id bigint)' });
for (const id of ['ant', 'bee', 'cat']) await account.tenant(id, 'shop');
const { token } = await account.post(`/projects/${account.projectId}/data-api/tokens`, {
  name: 'test',
  scopes: ['query:read'],
  tenants: ['ant'],
});
const options = { url: node.url, token: account.apiKey };
const dataOptions = { url: node.url, token, tenant: 'ant', blueprint: 'shop' };

t.test('the client runs in a browser, and loads no server code', async (t) => {
  const { outputFiles, metafile } = await build({
    absWorkingDir: ROOT,
    entryPoints: ['dist/shared/client/index.js'],
    bundle: true,
    globalName: 'tenantry',
    metafile: true,
    write: false,
  });
  t.same(
    Object.keys(metafile.inputs).filter(
      (file) => !/shared\/(client\/|raw-json)|\/(openapi-fetch|lossless-json)\//.test(file),
    ),
    [],
  );
  const page = await (await startBrowser(t)).newPage();
  await account.ok('PUT', `/projects/${account.projectId}/data-api/cors`, { allowed_origins: [node.url] });
  await page.goto(`${node.url}/health`);
  const seen = await page.evaluate(`(async () => {
    ${outputFiles[0].text}
    const { count } = await tenantry.createClient(${JSON.stringify(options)}).get('/tenants');
    const { rows } = await tenantry.createDataClient(${JSON.stringify(dataOptions)}).query(tenantry.sql\`SELECT \${7}::int AS n\`);
    return [count, rows];
  })()`);
  t.same(seen, [3, [{ n: 7 }]]);
});
