import t from 'tap';
import { newBlueprint } from '../blueprints/fixtures.js';
import { applied, asOneClient, HISTORY } from '../blueprints/twins.js';
import { cliUser } from '../cli/user.js';
import { startBrowser } from '../support/browser.js';
import { startTenantry } from '../support/tenantry.js';
import { Visitor } from './visitor.js';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);
const account = await node.signUp();

t.test('the dashboard and the CLI say what became of each write, and decide it', async (t) => {
  const app = await newBlueprint(account, `${HISTORY}; CREATE TABLE u (n int, old int)`);
  await app.tenant();
  await asOneClient(app.url, 'UPDATE u SET n = 1', 'ALTER TABLE u DROP old', applied(1), 'TABLE u', applied(2));
  await asOneClient(app.url, 'TABLE u', ...[2, 3, 4, 5].map((n) => `UPDATE u SET n = ${n}`), applied(3));

  const user = await Visitor.loggedIn(t, browser, account);
  await user.open(`workspaces/${app.name}`);
  await user.page.getByRole('link', { name: 'Changes' }).click();
  const entry = (text: string) => user.page.getByRole('article').filter({ hasText: text });
  await user.page.getByText(/read u and wrote nothing/).waitFor();
  await entry('n = 1').getByText('From a migration').waitFor();
  await entry('DROP old').getByText('Data loss').waitFor();
  await entry('n = 2').getByText('Decide before deploying').waitFor();
  await entry('n = 2').getByRole('button', { name: 'Rewrite' }).click();
  await user.fill({ Statement: 'UPDATE u SET n = n + 20' });
  await user.confirm('Keep');
  await entry('n + 20').getByRole('button', { name: 'Leave out' }).waitFor();

  const { text, attempt } = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
  const diff = await text(`workspaces diff ${app.name}`);
  t.match(
    diff,
    /DROP old.*not queued\n {2}UPDATE u SET n = 3\n {2}Must be decided\. Its migration read u.*wrote nothing/s,
  );
  const [three, ...others] = [...diff.matchAll(/Data step (\S+), not queued/g)].map(([, id]) => id);
  t.has(await attempt(['workspaces', 'keep', app.name, ...others, '--sql', 'SELECT 1']), { code: 2 });
  await text(['workspaces', 'keep', app.name, three, '--sql', 'UPDATE u SET n = n + 30']);
  await text(['workspaces', 'dismiss', app.name, ...others, '--yes']);
  t.strictSame((await app.queued()).slice(2), ['UPDATE u SET n = n + 20', 'UPDATE u SET n = n + 30']);
  t.equal((await app.tryDeploy()).status, 201);
});

t.test("a blueprint's first tenant says what it was made without", async (t) => {
  const own = await node.signUp();
  const ddl = 'CREATE TABLE plans (n int); INSERT INTO plans VALUES (1)';
  await newBlueprint(own, ddl);
  const user = await Visitor.loggedIn(t, browser, own);
  await user.open('tenants');
  await user.page.getByRole('button', { name: 'New tenant' }).first().click();
  await user.dialog.getByRole('checkbox').waitFor();
  await user.dialog.getByRole('textbox').first().fill('first');
  await user.press('Create tenant');
  await user.page.waitForURL(/tenants\/first/);
  await user.page.locator('h1', { hasText: 'first' }).waitFor();
  await user.dialog.getByText(/INSERT INTO plans.* was left out/).waitFor();

  const { name } = await newBlueprint(own, ddl);
  const { attempt } = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: own.apiKey });
  t.match(await attempt(`tenants create second --blueprint ${name}`), { code: 0, stderr: /Warning: .* was left out/ });
});
