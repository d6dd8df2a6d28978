import { join } from 'node:path';
import t from 'tap';
import { ROOT, startProgram } from '../../support/programs.js';
import { reservePort } from '../../support/scratch.js';
import { startNode } from './support.js';

const node = await startNode(t);
const account = await node.signUp();
const port = await reservePort();
const example = await startProgram(process.execPath, ['--import=tsx', 'examples/shop/main.ts'], 'Shop is at', {
  cwd: ROOT,
  env: {
    TENANTRY_URL: node.url,
    TENANTRY_API_KEY: account.apiKey,
    NODE_EXTRA_CA_CERTS: join(node.dataDir, 'ca.pem'),
    PORT: String(port),
  },
});
t.teardown(() => example.stop());

const call = (method: string, path: string, cookie = '', body?: object) =>
  fetch(`http://127.0.0.1:${port}${path}`, { method, headers: { cookie }, body: JSON.stringify(body) });
const openShop = async (name: string) =>
  (await call('POST', `/shops/${name}`)).headers.get('set-cookie')!.split(';')[0];
const salesOf = async (cookie: string) => (await call('GET', '/sales', cookie)).json();
const inRed = async (blueprint: string, query: string) =>
  (await account.post('/tenants/red/query', { blueprint, query })).result;

t.test('each shop has its orders, its products and its cache to itself', async (t) => {
  const [red, blue] = [await openShop('red'), await openShop('blue')];
  await call('PUT', '/products/mug', red, { price_cents: 450, details: { colour: 'red' } });
  const order = { sku: 'mug', quantity: 2 };
  t.same(
    [(await call('POST', '/orders', red, order)).status, (await call('POST', '/orders', blue, order)).status],
    [201, 404],
  );
  const sales = [{ sku: 'mug', total_cents: '900' }];
  t.same(
    [await salesOf(red), await salesOf(red), await salesOf(blue)],
    [
      { cached: false, sales },
      { cached: true, sales },
      { cached: false, sales: [] },
    ],
  );

  t.match(await inRed('products', 'db.products.find()'), { documents: [{ _id: 'mug', details: { colour: 'red' } }] });
  const { value: ttl } = await inRed('cache', 'TTL sales');
  t.ok(ttl > 0 && ttl <= 60);
  t.equal((await call('GET', '/sales', red.replace('red', 'blue'))).status, 401);
  t.equal((await call('POST', '/orders', red, { sku: { $ne: null }, quantity: 1 })).status, 400);
});
