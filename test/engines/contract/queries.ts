import type { Test } from 'tap';
import type { Api } from '../../support/api.js';
import { until } from '../../support/wait.js';
import type { Rig } from './rig.js';

export function queries(t: Test, { driver, account, tenant, key, add, entries, has }: Rig) {
  const { http } = driver;
  const ask = (api: Api, id: string, query: object) =>
    api.call('POST', `/tenants/${id}/query`, { blueprint: 'shop', ...query });

  t.test("a query over HTTP sees the wire's data, under the caller's role and scope", async (t) => {
    const [url, awkward] = [await tenant('asked'), `it's "é" \\ $1 ? ;`];
    await tenant('other');
    await add(url, 'wire');
    t.equal((await ask(account, 'asked', http.add(awkward))).status, 200);
    const reader = (await key('read', 'asked', url)).api;
    t.same(http.entriesOf((await ask(reader, 'asked', http.list)).body.result), ['wire', awkward]);
    t.equal((await ask(reader, 'asked', http.add('read'))).body.code, 'permission_denied');
    t.equal((await ask(reader, 'other', http.list)).body.code, 'scope_denied');
    for (const query of [http.changeSchema, http.faulty]) t.equal((await ask(account, 'asked', query)).status, 400);
    t.same([await entries(url), await has(url, 'extra')], [['wire', awkward], false]);

    const { results } = await account.post('/admin/query', { blueprint: 'shop', all_tenants: true, ...http.list });
    const seenIn = (id: string) => http.entriesOf(results.find(({ tenant }: any) => tenant === id).result);
    t.same([seenIn('asked'), seenIn('other')], [['wire', awkward], []]);
  });

  t.test('statements are logged and counted for their own tenant, by source and outcome', async (t) => {
    const url = await tenant('watched');
    await tenant('silent');
    await add(url, 'wire');
    await ask(account, 'watched', http.list);
    await ask(account, 'watched', http.faulty);
    const logs = async (id: string, filter: string) => (await account.get(`/tenants/${id}/logs?${filter}`)).logs;
    const metrics = await until('all three are counted', async () => {
      const metrics = await account.get('/tenants/watched/metrics');
      return metrics.by_source.proxy >= 1 && metrics.by_source.api >= 2 && metrics;
    });
    t.has(metrics, { failed: 1, by_source: { api: 2 } });
    t.has(await logs('watched', 'source=proxy'), [{ source: 'proxy', success: true }]);
    t.has(await logs('watched', 'type=error'), [{ source: 'api', success: false }]);
    t.same(await logs('silent', ''), []);
  });
}
