import t from 'tap';
import type { Api } from '../support/api.js';
import { connect, query, withParts } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { addMember, logIn, mint, outcome } from './people.js';

const node = await startTenantry(t);
const owner = await node.signUp();
const session = await logIn(owner, owner.login);

const DEAD_LINK = '403 forbidden reset_link_invalid';
const linkFor = async (email: string, api: Api = session) => (await api.post('/reset-links', { email })).reset_token;
const reset = (reset_token: string, password = 'a new password') =>
  outcome(node.api, 'POST', '/reset-password', { reset_token, password });

t.test('a reset link sets the password once, and ends the logins', async (t) => {
  const member = await addMember(owner, 'member');
  const { email } = member.login;
  for (let n = 0; n < 10; n++) await node.api.call('POST', '/login', { email, password: `was it ${n}` });
  t.equal(await outcome(node.api, 'POST', '/login', member.login), '429 rate_limited');

  const replaced = await linkFor(email);
  const { reset_token, url, expires_at } = await session.post('/reset-links', { email: ` ${email.toUpperCase()}` });
  t.equal(url, `http://localhost:${new URL(node.url).port}/#/?${new URLSearchParams({ reset: reset_token, email })}`);
  t.equal(Math.round((Date.parse(expires_at) - Date.now()) / 600_000), 6, 'it lasts an hour');
  t.equal(await reset(replaced), DEAD_LINK);
  t.match(await reset(reset_token, 'short'), /^400/);
  t.same((await Promise.all([reset(reset_token), reset(reset_token)])).sort(), ['200 ok', DEAD_LINK]);
  t.equal(await outcome(member.session, 'GET', '/whoami'), '401 unauthorized');
  t.equal(await outcome(member.key, 'GET', '/whoami'), '200 ok', 'keys go on');
  t.equal(await outcome(node.api, 'POST', '/login', member.login), '401 unauthorized');
  await logIn(owner, { email, password: 'a new password' });

  const { events } = await owner.get(`/projects/${owner.projectId}/audit?search=reset`);
  t.match(events.slice(0, 2), [
    { event: 'user.password_reset', actor_name: email },
    { event: 'user.reset_link_created', actor_name: owner.login.email },
  ]);
  const stored = JSON.stringify([events, await node.catalog('TABLE reset_links')]);
  t.notOk((stored + node.output).includes(reset_token));
});

t.test('the operator lets a sole owner back in', async (t) => {
  const { email } = (await node.signUp()).login;
  t.equal(await outcome(node.operator, 'POST', '/reset-links', { email: 'nobody@example.com' }), '404 not_found');
  const expired = await linkFor(email, node.operator);
  await node.catalog('UPDATE reset_links SET expires_at = now() WHERE issued_by IS NULL');
  t.equal(await reset(expired), DEAD_LINK);
  t.equal(await reset(await linkFor(email, node.operator)), '200 ok');
  await logIn(owner, { email, password: 'a new password' });
});

t.test('a link never gives its maker more than they have, when it is made or when it is used', async (t) => {
  const [second, admin, outsider] = await Promise.all([
    addMember(owner, 'owner'),
    addMember(owner, 'admin'),
    node.signUp(),
  ]);
  const ask = (api: Api, email = admin.login.email) => outcome(api, 'POST', '/reset-links', { email });
  t.equal(await ask(owner), '403 forbidden login_required');
  t.equal(await ask(admin.session, second.login.email), '403 forbidden owner_required');
  for (const email of [outsider.login.email, 'nobody@example.com']) {
    t.equal(await ask(session, email), '404 not_found no_such_member');
  }

  const team = `/projects/${owner.projectId}/team`;
  let link = await linkFor(admin.login.email, second.session);
  await owner.post(team, { user_id: second.id, role: 'viewer' });
  t.same([await ask(second.session), await reset(link)], ['403 forbidden outranked', DEAD_LINK]);
  await owner.delete(`${team}/${second.id}`);
  await owner.patch(`/members/${second.id}`, { role: 'admin' });
  t.equal(await reset(link), DEAD_LINK, 'its maker is no owner any more');

  link = await linkFor(admin.login.email);
  const { invitation_token } = await outsider.post('/members', { email: admin.login.email, role: 'viewer' });
  await admin.session.post('/invitations/accept', { invitation_token });
  t.same([await ask(session), await reset(link)], ['403 forbidden member_elsewhere', DEAD_LINK]);

  link = await linkFor(second.login.email);
  await second.session.post('/change-password', {
    current_password: second.login.password,
    new_password: 'found it again',
  });
  t.equal(await reset(link), DEAD_LINK, 'they have changed it themselves');
  link = await linkFor(second.login.email);
  await owner.delete(`/members/${second.id}`);
  t.equal(await reset(link), DEAD_LINK, 'they have left');
});

t.test('a key expires by the clock, on HTTP and on its open connections', async (t) => {
  const { url } = await owner.workspace('shop', { mode: 'control' });
  const key = await mint(owner, 'read', 'project', { expires_at: new Date(Date.now() + 3_600_000) });
  // Nothing is announced after this, so only the passing of time can end it.
  const wire = withParts(url, { password: key.proxy_password });
  const open = await connect(wire);
  t.teardown(() => open.end());
  await key.api.get('/whoami');
  await node.catalog("UPDATE api_keys SET expires_at = now() + interval '1 second' WHERE id = $1", [key.id]);
  await until('HTTP refuses it', async () => (await key.api.call('GET', '/whoami')).status === 401);
  await until('its connection ends', () => open.query('SELECT 1').then(() => false, Boolean));
  await t.rejects(query(wire, 'SELECT 1'), { code: '28P01' });
  t.has((await owner.get('/apikeys')).api_keys[0], { id: key.id, is_active: false });
});

t.test('a login expires by the clock, with the tokens switched from it', async (t) => {
  const member = await addMember(owner, 'viewer');
  const { expires_at } = await node.api.post('/login', member.login);
  t.equal(Math.round((Date.parse(expires_at) - Date.now()) / 86_400_000), 7);
  const switched = owner.as((await member.session.post(`/projects/${owner.projectId}/switch`)).session_token);
  await switched.get('/whoami');
  await node.catalog("UPDATE sessions SET expires_at = now() + interval '1 second' WHERE user_id = $1", [member.id]);
  await until('it is refused', async () => (await member.session.call('GET', '/whoami')).status === 401);
  t.equal(await outcome(switched, 'GET', '/whoami'), '401 unauthorized');
  t.equal(await outcome(member.key, 'GET', '/whoami'), '200 ok');
});

t.test('an expired invitation admits no one by any door, and the address can be invited again', async (t) => {
  const guest = await node.signUp();
  const guestSession = await logIn(guest, guest.login);
  const invite = () => owner.post('/members', { email: guest.login.email, role: 'viewer' });
  const { invitation_token, expires_at } = await invite();
  t.equal(Math.round((Date.parse(expires_at) - Date.now()) / 86_400_000), 7);
  t.has(await node.api.post('/invitations/inspect', { invitation_token }), {
    email: guest.login.email,
    organization_name: `${owner.login.email}’s organization`,
    has_account: true,
  });
  t.equal(await outcome(guest, 'POST', '/invitations/accept', { invitation_token }), '403 forbidden login_required');
  t.equal(
    await outcome(session, 'POST', '/invitations/accept', { invitation_token }),
    '403 forbidden invitation_invalid',
  );

  await node.catalog('UPDATE invitations SET expires_at = now() WHERE email = $1', [guest.login.email]);
  for (const path of ['/signup', '/login', '/invitations/inspect', '/invitations/accept']) {
    t.equal(
      await outcome(guestSession, 'POST', path, { ...guest.login, invitation_token }),
      '403 forbidden invitation_invalid',
      path,
    );
  }
  t.same((await owner.get('/invitations')).invitations, []);
  const joined = await guestSession.post('/invitations/accept', {
    invitation_token: (await invite()).invitation_token,
  });
  t.has(joined, { project_id: owner.projectId, role: 'viewer' });
});
