import t from 'tap';
import { addMember, inProject, logIn, mint } from '../accounts/people.js';
import { mintToken } from '../data-api/tokens.js';
import { startBrowser } from '../support/browser.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { Visitor } from './visitor.js';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);
const account = await node.signUp();
const project = `/projects/${account.projectId}`;
await account.workspace('shop', { mode: 'control' });
const owner = await Visitor.loggedIn(t, browser, account);
const box = (label: string) => owner.page.getByLabel(label, { exact: true });
const visit = async (place: string, title: string) => {
  await owner.open(place);
  await owner.settledAt(title);
};

t.test('removing a member lists what they hold, and offers to keep and to rotate', async (t) => {
  const admin = await addMember(account, 'admin');
  const app = await mint(admin.session, 'write', 'project', { name: 'Billing' });
  const { token } = await admin.session.post(`${project}/data-api/tokens`, { name: 'Web', scopes: ['query:read'] });
  const { connection_string } = await admin.session.get('/workspaces/shop');
  await visit('team', 'Team');
  await owner.press(`Remove ${admin.login.email}`);
  await owner.dialog.getByLabel('Keep Billing').check();
  t.match(await owner.dialog.textContent(), /Keep Signup key.*Keep Web.*Data API token.*shop_workspace/);
  await owner.dialog.getByLabel('Rotate 1 password').check();
  await owner.confirm('Remove');
  t.match(await owner.dialog.textContent(), /Rotated.*shop_workspace.*Still working.*Billing/);
  await owner.confirm('Done');
  await t.rejects(query(connection_string, 'SELECT 1'), { code: '28P01' });
  t.equal((await account.as(token).call('POST', '/v1/query', { query: 'SELECT true' })).status, 401);

  const { database_url } = await app.api.get(`${project}/branches/main`);
  await visit('keys', 'Keys and tokens');
  await owner.row('Billing').getByRole('button', { name: 'Revoke' }).click();
  await owner.dialog.getByLabel('Rotate 1 password').check();
  await owner.confirm('Revoke');
  await owner.confirm('Done');
  await t.rejects(query(database_url, 'SELECT 1'), { code: '28P01' });
  await owner.press('New key');
  await owner.sees('reaches no tenant');
  await owner.confirm('Cancel');
});

t.test('lowering a role offers the same, and does not undo what someone else has set', async (t) => {
  const { id, login, session } = await addMember(account, 'admin');
  const { connection_string } = await session.get('/workspaces/shop');
  await visit('team', 'Team');
  await owner.press(`Change the roles of ${login.email}`);
  await owner.choose('In the organization', 'viewer');
  await account.patch(`/members/${id}`, { role: 'member' });
  await owner.press('Save');
  await owner.sees(`Someone has made ${login.email} member meanwhile`);
  await until('it shows their role', async () => (await box('In the organization').inputValue()) === 'member');
  t.same(owner.takeProblems(), [`409 /members/${id}`]);

  await owner.choose('In this project', 'viewer');
  await owner.dialog.getByLabel('Rotate 1 password').check();
  await owner.confirm('Save');
  await owner.confirm('Done');
  await t.rejects(query(connection_string, 'SELECT 1'), { code: '28P01' });
  await owner.row(login.email).getByText('Viewer').waitFor();
});

t.test("settings and network forms show others' changes, and what is really stored", async (t) => {
  await account.patch(project, { max_branches: 20 });
  await visit('settings', 'Settings');
  t.equal(await box('Most branches').inputValue(), '20');
  await account.patch(project, { max_branches: 30 });
  await owner.fill({ Name: 'Shop' });
  await owner.press('Save');
  await owner.sees('Someone changed this project meanwhile');
  await until('it shows theirs', async () => (await box('Most branches').inputValue()) === '30');
  await owner.fill({ Name: 'Shop' });
  await owner.press('Save');
  await owner.sees('Project saved');
  t.has(await account.get(project), { name: 'Shop', max_branches: 30 });

  await visit('network', 'Network');
  await owner.sees('do not cover HTTP');
  const listed = (text: string) => until(text, async () => (await box('Listed addresses').inputValue()) === text);
  await account.patch(project, { allowed_cidrs: ['10.0.0.0/8'] });
  // The refusal reloads both forms, and that of the origins must not get the change below.
  await Promise.all([owner.page.waitForResponse(/\/data-api\/cors$/), owner.press('Save rules')]);
  await listed('10.0.0.0/8');
  await account.ok('PUT', `${project}/data-api/cors`, { allowed_origins: ['https://a.example'] });
  await owner.fill({ 'Allowed origins': 'https://b.example' });
  await owner.press('Save origins');
  await until('it shows theirs', async () => (await box('Allowed origins').inputValue()) === 'https://a.example');
  t.same(owner.takeProblems(), [`409 ${project}`, `409 ${project}`, `409 ${project}/data-api/cors`]);

  await owner.fill({ 'Listed addresses': '' });
  await owner.press('Save rules');
  await owner.sees('no client can connect');
  await owner.confirm('Cancel');
  t.same((await account.get(project)).allowed_cidrs, ['10.0.0.0/8']);
  await owner.fill({ 'Listed addresses': '203.0.113.7/2' });
  await owner.press('Save rules');
  await owner.sees('is stored as 192.0.0.0/2');
  await owner.confirm('Save anyway');
  await listed('192.0.0.0/2');
});

t.test('the audit log names those who have left, shows old and new values, and hides calls', async (t) => {
  const admin = await addMember(account, 'admin');
  await admin.session.patch(project, { allowed_cidrs: ['127.0.0.0/8'] });
  await account.delete(`/members/${admin.id}`);
  await (await mintToken(account, ['query:read'])).query('SELECT true');
  await until('it is written', async () => (await account.get(`${project}/audit?event=data_api.query.executed`)).count);
  await visit('audit', 'Audit log');
  t.equal(await owner.row('data_api.query.executed').count(), 0);
  await owner.choose('Data API calls', 'true');
  await owner.row('data_api.query.executed').waitFor();
  await owner.page.getByRole('searchbox').fill('network');
  await owner.row('data_api.query.executed').waitFor({ state: 'detached' });
  t.match(await owner.row(admin.login.email).textContent(), 'Listed addresses: 192.0.0.0/2 → 127.0.0.0/8');
});

t.test('deleting a project says which keys end, and which do not', async (t) => {
  const { project_id } = await account.post('/projects', { name: 'Old' });
  await mint(inProject(account, project_id), 'read', 'organization', { name: 'Reports' });
  await owner.page.goto(`${node.url}/#/${project_id}/settings`);
  await owner.sees(project_id);
  await owner.press('Delete project');
  t.match(await owner.dialog.textContent(), /are revoked: First key.*go on working.*Reports/);
  await owner.confirm('Cancel');
});

t.test('a forgotten password is reset by a link from an owner', async (t) => {
  const { login } = await addMember(account, 'viewer');
  await visit('team', 'Team');
  await owner.press(`Reset the password of ${login.email}`);
  await owner.confirm('Create reset link');
  const link = await owner.copy('Reset link');
  await owner.confirm('Done');

  const member = await Visitor.arrive(t, browser, node.url);
  await member.page.goto(node.url);
  await member.sees('Ask an owner of your organization');
  await member.page.goto(link);
  await member.fill({ 'New password': 'one to remember' });
  await member.press('Set password');
  await member.page.getByRole('button', { name: 'Switch project' }).waitFor();
  t.ok(await logIn(account, { ...login, password: 'one to remember' }));
});

t.test('someone who is logged in joins with one click, and a used link leaves them logged in', async (t) => {
  const host = await node.signUp({ project_name: 'Theirs' });
  const linkFor = async (email: string) =>
    `${node.url}/#/?invitation=${(await host.post('/members', { email, role: 'member' })).invitation_token}`;
  await owner.page.goto(await linkFor('someone.else@example.com'));
  await owner.sees('This invitation is for another address');
  const link = await linkFor(account.login.email);
  await owner.page.goto(link);
  await owner.sees(`You are invited to ${host.login.email}’s organization, as member.`);
  await owner.press('Join');
  await owner.settledAt('Theirs');

  await owner.page.goto(link);
  await owner.sees('This link no longer works');
  t.same(owner.takeProblems(), ['403 /invitations/inspect']);
  await owner.press('Go to your projects');
  await owner.page.getByRole('button', { name: 'Switch project' }).click();
  const under = (email: string) => owner.dialog.getByRole('navigation', { name: email }).textContent();
  t.match([await under(host.login.email), await under(account.login.email)], [/Theirs/, /Shop/]);
});
