import t from 'tap';
import { addMember, logIn, mint } from '../accounts/people.js';
import { query } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';
import { cliUser } from './user.js';

const node = await borrowTenantry(t);
const owner = await node.signUp();
await owner.workspace('shop', { mode: 'control' });
const ada = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: (await logIn(owner, owner.login)).token });

t.test('what a member holds is shown, kept and rotated', async (t) => {
  const { login, session } = await addMember(owner, 'admin');
  const app = await mint(session, 'read', 'project', { name: 'billing' });
  const { connection_string } = await session.get('/workspaces/shop');
  t.match(
    await ada.text(`members access ${login.email}`),
    /key +billing.*\npassword +shop_workspace +My Project +admin/,
  );
  t.match(await ada.attempt(`members update ${login.email} --role viewer`), {
    stdout: /still work:\n.*\npassword +shop_workspace/,
    stderr: /again with --rotate/,
  });
  t.match(await ada.attempt(`members remove ${login.email}`), { code: 2, stderr: /billing.*unless you add --rotate/s });
  const removed = await ada.text(`members remove ${login.email} --rotate --keep billing --yes`);
  t.match(removed, /Replaced.*shop_workspace.*still work.*billing/s);
  await t.rejects(query(connection_string, 'SELECT 1'), { code: '28P01' });

  await app.api.get('/workspaces/shop');
  t.match(await ada.json('keys revoke billing --rotate --grace-seconds 60 --yes'), {
    rotated: [{ database: 'shop_workspace', role: 'read' }],
    still_valid: { passwords: [{ expires_at: String }] },
  });
});

t.test('the operator makes a reset link, and its reader sets a password and joins a team', async (t) => {
  const { email } = (await node.signUp()).login;
  const operator = cliUser({ TENANTRY_URL: node.url, TENANTRY_OPERATOR_TOKEN: node.operator.token });
  const { url } = await operator.json(`members reset-link ${email}`);
  const grace = cliUser({ TENANTRY_URL: node.url });
  await grace.text('reset-password', `${url}\r\na new password\r\n`);
  await grace.text(`login --email ${email}`, 'a new password');
  const { invitation_token } = await owner.post('/members', { email, role: 'viewer' });
  t.has(await grace.json(`join ${invitation_token}`), { project_id: owner.projectId, role: 'viewer' });
});

t.test('a network change warns, and is found in the audit trail', async (t) => {
  t.match(await ada.attempt('projects update --allow 203.0.113.7/2'), { code: 0, stderr: /stored as 192\.0\.0\.0\/2/ });
  t.match(await ada.text('projects audit --search network'), `project.updated  ${owner.login.email}`);
});
