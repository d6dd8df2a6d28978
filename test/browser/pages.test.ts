import t from 'tap';
import { startBrowser } from '../support/browser.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { Visitor } from './visitor.js';

const MARKUP = '<img src=x onerror=alert(1)><b id=injected>';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);
const account = await node.signUp({ project_name: MARKUP });
const shop = await account.workspace('shop', { ddl: `CREATE TABLE "${MARKUP}" ("${MARKUP}" text)` });
const acme = await account.tenant('acme', 'shop');
await query(acme.url, `INSERT INTO "${MARKUP}" VALUES (NULL)`);
await query(shop.url, `ALTER TABLE "${MARKUP}" ALTER "${MARKUP}" SET NOT NULL`);
const { job_id } = await account.deploy('shop');
await query(shop.url, `COMMENT ON TABLE "${MARKUP}" IS 'pending'`);
await account.post('/apikeys', { name: MARKUP, role: 'read' });
await until('the log has it', async () => (await account.get('/tenants/acme/logs')).count > 0);

/** Each page, with its title and whether it shows the markup. */
const PAGES: [string, string, boolean?][] = [
  ['', MARKUP, true],
  ['tenants', 'Tenants'],
  ['tenants/acme', 'acme'],
  ['workspaces/shop', 'shop', true],
  ['tenants/acme/logs', 'acme', true],
  ['workspaces/shop/changes', 'shop', true],
  ['tenants/acme/backups', 'acme'],
  ['workspaces/shop/versions', 'shop'],
  ['tenants/acme/deployments', 'acme', true],
  ['workspaces/shop/connect', 'shop'],
  ['tenants/acme/manage', 'acme'],
  ['workspaces/shop/settings', 'shop'],
  ['workspaces', 'Workspaces'],
  ['deployments', 'Deployments'],
  [`deployments/${job_id}`, 'shop 1.2', true],
  ['sql', 'SQL console'],
  ['branches', 'Branches'],
  ['keys', 'Keys and tokens', true],
  ['apps', 'Connected apps'],
  ['team', 'Team'],
  ['network', 'Network'],
  ['usage', 'Usage'],
  ['webhooks', 'Webhooks'],
  ['audit', 'Audit log', true],
  ['settings', 'Settings'],
];

/** Runs in the page. */
const FAULTS = `[
  document.documentElement.scrollWidth > innerWidth && 'wider than the screen',
  document.querySelector('#injected, img[src=x]') && 'markup became elements',
  ...[...document.querySelectorAll('input, select, textarea, button, a')]
    .filter((control) => !(control.labels?.length || control.ariaLabel || control.matches('button, a') && control.textContent.trim()))
    .map((control) => 'no name: ' + control.outerHTML),
].filter(Boolean)`;

t.test('every page fits a phone, names its controls, and keeps markup as text', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account, { viewport: { width: 360, height: 740 } });
  for (const [place, title, showsMarkup] of PAGES) {
    await user.open(place);
    await user.settledAt(title);
    if (showsMarkup) await user.page.getByRole('main').getByText(MARKUP).filter({ visible: true }).first().waitFor();
    t.same(await user.page.evaluate(FAULTS), [], place || 'overview');
  }
  await user.press('Menu');
  await user.page.getByRole('link', { name: 'SQL console' }).click();
  await user.fill({ SQL: `SELECT '${MARKUP}' AS "${MARKUP}"` });
  await user.press('Run');
  t.equal(await user.page.getByRole('cell').textContent(), MARKUP);
  t.same(await user.page.evaluate(FAULTS), []);
});

t.test('the keyboard opens a dialog, and Escape brings the focus back', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  const { keyboard } = user.page;
  const focused = () =>
    user.page.evaluate('(document.activeElement.labels?.[0] ?? document.activeElement).textContent');
  await user.page.getByRole('link', { name: 'Branches' }).press('Enter');
  await user.settledAt('Branches');
  await keyboard.press('Tab');
  t.equal(await focused(), 'New branch', 'a new page takes the focus');
  for (const close of [() => keyboard.press('Escape'), () => user.dialog.getByText('Cancel').press('Enter')]) {
    await keyboard.press('Enter');
    await user.page.getByRole('dialog', { name: 'New branch' }).waitFor();
    t.equal(await focused(), 'Name');
    await close();
    await user.page.locator('dialog').waitFor({ state: 'detached' });
    t.equal(await focused(), 'New branch');
  }
});

t.test('the theme follows the system, and a choice outlasts a reload', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account, { colorScheme: 'dark' });
  const isDark = async () =>
    Number(/\d+/.exec(await user.page.evaluate('getComputedStyle(document.body).backgroundColor'))) < 128;
  t.ok(await isDark());
  await user.press('Switch between light and dark');
  await user.page.reload();
  t.notOk(await isDark());
});

t.test('what is missing or out of reach says so, and can be tried again', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('nothing');
  await user.sees('There is no such page');
  await user.open('tenants/nobody');
  await user.sees('There is no tenant "nobody"');
  t.same(user.takeProblems(), ['404 /tenants/nobody']);
  await user.page.context().setOffline(true);
  await user.page.getByRole('link', { name: 'Branches' }).click();
  await user.sees('Cannot reach Tenantry');
  await user.page.context().setOffline(false);
  await user.press('Try again');
  await user.row('main').waitFor();
});

t.test('/docs shows every route of /openapi.json, with no login', async (t) => {
  const user = await Visitor.arrive(t, browser, node.url);
  await user.page.goto(`${node.url}/docs`);
  await user.settledAt('API reference');
  const { paths } = await node.api.get('/openapi.json');
  const routes = Object.entries<object>(paths).flatMap(([path, methods]) => Object.keys(methods).map(() => path));
  t.same((await user.page.locator('summary code').allTextContents()).sort(), routes.sort());
  await user.page.evaluate('for (const details of document.querySelectorAll("details")) details.open = true');
  await user.page
    .getByRole('figure')
    .nth(routes.length - 1)
    .waitFor();
  await user.fill({ 'Search routes': 'post ROLLBACK' });
  await user.page.getByText('/health', { exact: true }).waitFor({ state: 'detached' });
  t.match(await user.page.locator('details').textContent(), /storage_path string Required/);
});

t.test('the policy allows nothing inline, and only the dashboard’s own files are served', async (t) => {
  for (const path of ['/', '/docs', '/v1/docs']) {
    const policy = (await node.api.call('GET', path)).headers.get('content-security-policy');
    t.match(policy, /^default-src 'none'; script-src 'self'; style-src 'self';.*frame-ancestors 'none'/);
  }
  const { headers } = await node.api.call('GET', '/dashboard/main.js');
  t.match(await node.api.call('GET', '/dashboard/main.js', undefined, { 'if-none-match': headers.get('etag')! }), {
    status: 304,
  });
  for (const name of ['routes.js', '..%2Findex.js', 'constructor']) {
    t.match(await node.api.call('GET', `/dashboard/${name}`), { status: 404 }, name);
  }
});
