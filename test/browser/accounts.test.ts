import t from 'tap';
import { startBrowser } from '../support/browser.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { Visitor } from './visitor.js';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);

t.test('a first run goes from sign-up to a connection string that connects', async (t) => {
  const user = await Visitor.arrive(t, browser, node.url);
  await user.page.goto(node.url);
  await user.press('Sign up');
  await user.fill({ Email: 'first@example.com', Password: ' spaces count ', 'Project name': 'Storefront' });
  await user.press('Sign up');
  t.match(await node.api.as(await user.copy('API key')).get('/whoami'), { project_name: 'Storefront' });
  await user.confirm('Done');

  await user.fill({ 'Workspace name': 'no__good' });
  await user.press('Create workspace');
  t.match(await user.page.getByRole('alert').textContent(), /name/);
  t.same(user.takeProblems(), ['400 /workspaces']);
  await user.fill({ 'Workspace name': 'shop' });
  await user.press('Create workspace');
  await user.choose('Start from', 'ecommerce');
  await user.press('Add schema');
  await user.fill({ 'Tenant id': 'acme' });
  await user.press('Create tenant');

  const url = await user.copy('connection string');
  t.same(await query(url, 'SELECT count(*)::int FROM orders'), [{ count: 0 }]);
  t.notMatch(await user.page.content(), new URL(url).password, 'the password is masked');
  await user.press('Reveal connection string');
  await user.sees(url);

  await user.press('Log out');
  await user.fill({ Email: 'first@example.com', Password: 'spaces count' });
  await user.press('Log in');
  await user.sees('The email or the password is wrong');
  t.same(user.takeProblems(), ['401 /login']);
  t.same(await node.catalog('SELECT FROM sessions'), [], 'logging out ended the session');
  await user.fill({ Password: ' spaces count ' });
  await user.press('Log in');
  await user.settledAt('Storefront');

  await user.page.getByRole('link', { name: 'Settings' }).click();
  await user.press('Change password');
  await user.fill({ 'Current password': ' spaces count ', 'New password': 'another password' });
  await user.confirm('Change password');
  t.ok(await node.api.post('/login', { email: 'first@example.com', password: 'another password' }));
});

t.test('keys and tokens are shown once, work, and can be revoked', async (t) => {
  const account = await node.signUp();
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('keys');
  await user.press('New key');
  await user.fill({ Name: 'Billing' });
  await user.choose('Role', 'write');
  await user.choose('Expires', '7');
  await user.confirm('Create key');
  const key = await user.copy('API key');
  t.notMatch(await user.page.content(), key);
  t.match(await account.as(key).get('/whoami'), { role: 'write', scope_type: 'project' });
  await user.confirm('Done');

  await user.press('New token');
  await user.fill({ Name: 'Web shop' });
  await user.confirm('Create token');
  const token = await user.copy('Token');
  const select = () => account.as(token).call('POST', '/v1/query', { query: 'SELECT true' });
  t.match(await select(), { status: 200 });
  await user.confirm('Done');

  for (const name of ['Billing', 'Web shop']) {
    await user.row(name).getByRole('button', { name: 'Revoke' }).click();
    await user.confirm('Revoke');
    await user.row(name).getByText('Revoked').waitFor();
  }
  const kept = (await user.page.content()) + JSON.stringify(await user.page.context().storageState());
  t.notOk(kept.includes(key) || kept.includes(token));
  t.match(await account.as(key).call('GET', '/whoami'), { status: 401 });
  t.match(await select(), { status: 401 });

  await user.open('audit');
  await user.fill({ 'Search events, people and values': 'data_api.token.revoked' });
  await user.row('project.created').waitFor({ state: 'detached' });
  await user.row('data_api.token.revoked').getByText(account.login.email).waitFor();
});

t.test('live and test projects are told apart, and each change goes to the one on the screen', async (t) => {
  const account = await node.signUp({ project_name: 'Trial' });
  const user = await Visitor.loggedIn(t, browser, account);
  const switcher = user.page.getByRole('button', { name: 'Switch project' });
  t.match(await switcher.textContent(), 'TrialTest');
  await switcher.click();
  await user.press('New project');
  await user.fill({ Name: 'Real' });
  await user.choose('Environment', 'prod');
  await user.confirm('Create project');
  const live = account.as(await user.copy('API key'));
  t.match(live.token, /^tdb_sk_live_/);
  await user.confirm('Done');
  t.match(await switcher.textContent(), 'RealLive');

  await user.page.getByRole('link', { name: 'Network' }).click();
  await user.page.getByLabel('Anyone, on the pooled port').check();
  await user.fill({
    'Listed addresses': ' 127.0.0.0/8,\r\n203.0.113.0/24\n',
    'Allowed origins': 'https://app.example.com',
  });
  await user.press('Save rules');
  await user.sees('Network rules saved');
  await user.press('Save origins');
  await user.sees('Origins saved');
  t.match(await live.get('/projects/real'), {
    network_mode: 'public_runtime',
    allowed_cidrs: ['127.0.0.0/8', '203.0.113.0/24'],
  });
  t.match(await live.get('/projects/real/data-api/cors'), { allowed_origins: ['https://app.example.com'] });
  t.match(await account.get('/projects/trial'), { network_mode: 'restricted' });

  await user.page.getByRole('link', { name: 'Settings' }).click();
  await user.fill({ Name: 'Renamed' });
  await user.press('Save');
  await switcher.getByText('Renamed').waitFor();
  await user.press('Delete project');
  await user.fill({ 'Type real to confirm': 'real' });
  await user.confirm('Delete project');
  await switcher.getByText('Trial').waitFor();
  t.match(await account.get('/projects'), { count: 1 });
});

t.test('an invited viewer can look but not change, until their role changes', async (t) => {
  const account = await node.signUp();
  const owner = await Visitor.loggedIn(t, browser, account);
  await owner.open('team');
  await owner.press('Invite');
  await owner.fill({ Email: 'viewer+1@example.com' });
  t.equal(await owner.page.getByLabel('Role', { exact: true }).inputValue(), 'member');
  await owner.choose('Role', 'viewer');
  await owner.confirm('Create invitation');
  const link = await owner.copy('Invitation link');

  const viewer = await Visitor.arrive(t, browser, node.url);
  viewer.projectId = account.projectId;
  await viewer.page.goto(link);
  await viewer.fill({ Password: 'a long password' });
  await viewer.press('Sign up');
  await viewer.confirm('Done');
  for (const [place, title] of Object.entries({
    keys: 'Keys and tokens',
    team: 'Team',
    audit: 'Audit log',
    network: 'Network',
    tenants: 'Tenants',
  })) {
    await viewer.open(place);
    await viewer.settledAt(title);
  }
  t.ok(await viewer.page.getByRole('button', { name: 'New tenant' }).isDisabled());

  await owner.page.reload();
  await owner.press('Change the roles of viewer+1@example.com');
  await owner.choose('In this project', 'admin');
  await owner.confirm('Save');
  await viewer.page.reload();
  t.ok(await viewer.page.getByRole('button', { name: 'New tenant' }).isEnabled());
  await viewer.settledAt('Tenants');
  t.same(viewer.takeProblems(), []);

  await owner.press('Remove viewer+1@example.com');
  await owner.confirm('Remove');
  await viewer.page.reload();
  await viewer.sees('Welcome back');
  t.same(viewer.takeProblems(), ['401 /projects']);
});
