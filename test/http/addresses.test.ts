import { mock } from 'node:test';
import t from 'tap';
import { AddressLimiter } from '../../admin/http/address-limit.js';
import { clientAddress } from '../../admin/http/client-address.js';
import { cidrMatcher } from '../../shared/addresses.js';

t.test('X-Forwarded-For is believed as far as trusted proxies wrote it', async (t) => {
  const isTrusted = cidrMatcher(['10.0.0.0/8']);
  for (const [peer, header, client] of [
    ['192.0.2.1', '198.51.100.1', '192.0.2.1'],
    ['::ffff:10.0.0.1', '198.51.100.1', '198.51.100.1'],
    ['10.0.0.1', '127.0.0.1, 198.51.100.1 , 10.0.0.2', '198.51.100.1'],
    ['10.0.0.1', '198.51.100.1:4711', '198.51.100.1'],
    ['10.0.0.1', '[2001:DB8::1]:443', '2001:db8::1'],
    ['10.0.0.1', '198.51.100.1, unknown', '10.0.0.1'],
    ['10.0.0.1', undefined, '10.0.0.1'],
  ]) {
    t.equal(clientAddress(peer, header, isTrusted), client, `${peer} with ${header}`);
  }
});

t.test('five violating seconds within a minute bring a five-minute ban', async (t) => {
  const limiter = new AddressLimiter(2);
  let now = 0;
  const clock = mock.method(Date, 'now', () => now);
  t.teardown(() => clock.mock.restore());
  async function burst(address: string, second: number) {
    now = second * 1000;
    const waits = [];
    while (waits.length < 4) waits.push(await limiter.count(address));
    return waits;
  }
  for (const second of [0, 1, 2, 3]) t.same(await burst('a', second), [0, 0, 1000, 1000]);
  t.same(await burst('a', 59), [0, 0, 300_000, 300_000]);
  t.equal((await burst('a', 358))[0], 300_000);
  t.same(await burst('a', 359), [0, 0, 1000, 1000], 'the ban ends');
  for (const second of [0, 16, 32, 48, 64, 80]) t.same(await burst('b', second), [0, 0, 1000, 1000], 'spread out');
});
