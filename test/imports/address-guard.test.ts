/** Addresses are only classified here; nothing is dialled. */
import t from 'tap';
import { sourceLogin } from '../../admin/engines/postgres/imports/source/login.js';
import { checkedAddresses, mayReach } from '../../admin/imports/address-guard.js';

t.test('only public addresses pass by default', async (t) => {
  const refused = `127.0.0.1 127.9.9.9 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.1.1 100.64.0.1 198.18.0.1 224.0.0.1
    255.255.255.255 :: ::1 fe80::1 fe80::1%eth0 fc00::1 fd12::1 fec0::1 ff02::1 ::ffff:127.0.0.1 ::ffff:a00:1 ::7f00:1
    ::ffff:0:a00:1 64:ff9b::a00:1 64:ff9b:1::1 2002:7f00:1:: 2002:c0a8:101::1 2001::1 2001:db8::1 2130706433 name`;
  t.same(
    refused.split(/\s+/).filter((address) => mayReach(address, [])),
    [],
  );
  const open = ['8.8.8.8', '172.32.0.1', '2606:4700::1111', '::ffff:8.8.8.8', '64:ff9b::808:808'];
  t.same(
    open.filter((address) => mayReach(address, [])),
    open,
  );
});

t.test('the allowed blocks admit their own addresses, in any form, and no others', async (t) => {
  const addresses = ['10.1.2.3', '::ffff:10.1.2.3', '64:ff9b::a01:203', '10.2.0.1', '127.0.0.1'];
  t.same(
    addresses.map((address) => mayReach(address, ['10.1.0.0/16'])),
    [true, true, true, false, false],
  );
});

t.test('a host is judged by what it resolves to', async (t) => {
  for (const host of ['localhost', '2130706433', '127.1'])
    await t.rejects(checkedAddresses(host, []), /is not allowed/);
  for (const host of ['/tmp', '@socket', 'a,b'])
    await t.rejects(checkedAddresses(host, ['0.0.0.0/0']), /one name or IP/);
  t.same(await checkedAddresses('localhost', ['127.0.0.1/32']), ['127.0.0.1']);
});

t.test('a connection string shows its true host, and names no file', async (t) => {
  const login = { host: 'db', port: 6, user: 'u', password: "p'@ +", database: 'd' };
  t.match(sourceLogin.parse(" postgres://u:p'%40%20+@db:6/d?schema=public "), login);
  t.match(sourceLogin.parse("host=db port = 6 user=u password='p\\'@ +' dbname=d"), login);
  t.match(sourceLogin.parse({ ...login, type: 'postgresql', port: '6' }), login);
  t.match(sourceLogin.parse('postgres://u@db/d?host=/tmp&hostaddr=10.0.0.1'), { host: '/tmp', hostaddr: '10.0.0.1' });
  for (const name of ['sslrootcert', 'sslkey', 'sslcert', 'passfile', 'service', 'options']) {
    t.match(sourceLogin.safeParse(`postgres://u@db/d?${name}=x`).error?.message, `the parameter ${name}`);
  }
  t.match(sourceLogin.safeParse({ ...login, type: 'MySQL' }).error?.message, 'not supported yet');
});
