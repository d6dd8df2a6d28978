import type { Test } from 'tap';
import { type Rig, withPassword } from './rig.js';

export function access(t: Test, { driver, account, workspace, tenant, key, add, entries, change, has }: Rig) {
  const { errors, otherDatabase = errors.login } = driver;

  t.test('a connection string opens its own database, and its password no other', async (t) => {
    const [ant, bee, plain] = [await tenant('ant'), await tenant('bee'), await workspace('plain', 'control')];
    for (const url of [ant, bee, plain]) await add(url, url);
    for (const url of [ant, bee, plain]) t.same(await entries(url), [url]);
    await t.rejects(entries(withPassword(ant, 'wrong')), errors.login);
    await t.rejects(entries(withPassword(ant, new URL(bee).password)), otherDatabase);
    await t.rejects(entries(withPassword(ant, new URL((await key('admin', 'bee', bee)).url).password)), otherDatabase);
  });

  t.test('role read only reads, and no role changes the schema of a tenant', async (t) => {
    const url = await tenant('roles');
    const [read, write, admin] = await Promise.all(['read', 'write', 'admin'].map((role) => key(role, 'roles', url)));
    await t.rejects(add(read.url, 'read'), errors.role);
    await add(write.url, 'write');
    await add(admin.url, 'admin');
    t.same(await entries(read.url), ['write', 'admin']);
    for (const holder of [{ url }, read, write, admin])
      await t.rejects(change(holder.url, 'extra'), errors.schemaChange);
    t.equal(await has(url, 'extra'), false);
  });

  t.test('a suspended tenant loses its connections, and only the right password learns why', async (t) => {
    const url = await tenant('sleepy');
    const client = await driver.connect(url);
    await client.add('kept');
    await account.post('/tenants/sleepy/suspend');
    await t.rejects(entries(url), errors.suspended);
    await t.rejects(entries(withPassword(url, 'wrong')), errors.login);
    t.match(await client.ended, errors.endedBySuspension);
    await account.post('/tenants/sleepy/resume');
    t.same(await entries(url), ['kept']);
  });

  t.test("revoking a key ends its connections, and nobody else's", async (t) => {
    const url = await tenant('keyed');
    const revoked = await key('write', 'keyed', url);
    const [own, holder] = [await driver.connect(url), await driver.connect(revoked.url)];
    await holder.add('before');
    await account.delete(`/apikeys/${revoked.id}`);
    await t.rejects(entries(revoked.url), errors.login);
    t.match(await holder.ended, errors.endedByRevocation);
    t.same(await own.entries(), ['before']);
    await own.close();
  });
}
