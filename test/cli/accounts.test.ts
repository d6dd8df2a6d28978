import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { run, TENANTRY } from '../support/programs.js';
import { reservePort } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { cliUser } from './user.js';

const node = await startTenantry(t);
const ada = cliUser({});
const signedUp = await ada.json(`signup --url ${node.url} --email ada@example.com`, 'correct horse\r\n');

t.test('--help has examples, and loads no server code', async (t) => {
  t.match(await ada.text('tenants move --help'), /Examples:\n {2}tenantry tenants move acme/);
  const { stderr } = await run(process.execPath, [TENANTRY, '--help'], { env: { NODE_DEBUG: 'esm' } });
  t.match(stderr, 'dist/cli/main.js');
  t.notMatch(stderr, /dist\/(admin|proxy|certs)\/|node_modules\/(pg|hono|zod|kysely)\//);
});

t.test('Tab completes commands and flags in bash', async (t) => {
  const script = `tenantry() { "$NODE" "$TENANTRY" "$@"; }; source <(tenantry completion bash)
    COMP_WORDS=(tenantry tenants rol); COMP_CWORD=2; _tenantry; echo "\${COMPREPLY[@]}"
    COMP_WORDS=(tenantry deploy shop --dr); COMP_CWORD=3; _tenantry; echo "\${COMPREPLY[@]}"`;
  t.equal(
    (await run('bash', ['-c', script], { env: { NODE: process.execPath, TENANTRY } })).stdout,
    'rollback\n--dry-run\n',
  );
});

t.test('the login and the current project are remembered, privately', async (t) => {
  const profile = join(ada.home, 'tenantry/profile.json');
  t.equal(statSync(profile).mode & 0o777, 0o600);
  t.notMatch(readFileSync(profile, 'utf8'), 'correct horse');
  const live = await ada.json('projects create Live --env prod --tag team:core');
  await ada.text('projects use live');
  t.match(await ada.json('whoami'), { email: 'ada@example.com', project_id: live.project_id });
  t.match(await ada.text('projects list'), new RegExp(`^\\* +${live.project_id} +live`, 'm'));
  t.match(await ada.json('projects update --allow 127.0.0.1,10.0.0.0/8'), { allowed_cidrs: [/^127/, '10.0.0.0/8'] });
  t.match(await ada.text('projects audit'), 'project.created');
  await ada.text('projects delete live --yes');
  t.match(await ada.json('whoami'), { project_id: signedUp.project_id });
});

t.test('a key from the environment serves CI, and exit codes tell failures apart', async (t) => {
  const key = await ada.json('keys create ci');
  const ci = cliUser({ TENANTRY_URL: `${node.url}/`, TENANTRY_API_KEY: ` ${key.api_key}\n` });
  const codeOf = async (command: string, user = ci) => (await user.attempt(command)).code;
  t.same(await ci.json('tenants list'), []);
  t.equal(await codeOf('tenants frobnicate'), 2);
  t.equal(await codeOf('workspaces create shop'), 3);
  t.equal(await codeOf('tenants show nobody'), 4);
  t.equal(await codeOf('branches create main', ada), 5);
  t.equal(await codeOf(`whoami --url http://127.0.0.1:${await reservePort()}`), 6);
  t.match(JSON.parse((await ci.attempt('tenants show nobody --json')).stdout), { success: false, code: 'not_found' });

  t.match(await ada.attempt(`keys revoke ${key.id}`), { code: 2, stderr: /Add --yes/ });
  t.equal(await codeOf('whoami'), 0, 'without --yes nothing happened');
  await ada.text(`keys revoke ${key.id} --yes`);
  t.equal(await codeOf('whoami'), 3);
});

t.test('a key never acts in its own project when another is named', async (t) => {
  await ada.text('projects create other');
  await ada.text('workspaces create here');
  for (const scope of ['', ' --workspace here']) {
    const { api_key } = await ada.json(`keys create pinned --role admin${scope}`);
    const ci = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: api_key });
    for (const project of ['other', 'nowhere']) {
      const refusal = { code: 4, stderr: /no project .*\nTry `tenantry projects list`/ };
      t.match(await ci.attempt(`-p ${project} workspaces delete here --yes`), refusal);
    }
    t.match(await ci.json(['-p', 'My Project', 'workspaces', 'show', 'here']), { id: 'here' });
  }
});

t.test('a key or token is revoked by its name, unless several have it', async (t) => {
  t.match(await ada.attempt('keys revoke pinned --yes'), { code: 5, stderr: /Several keys/ });
  for (const kind of ['keys', 'tokens']) {
    await ada.text(`${kind} create brief`);
    t.match(await ada.text(`${kind} revoke brief --yes`), '"brief" is revoked');
    t.equal((await ada.attempt(`${kind} revoke brief --yes`)).code, 4);
  }
});

t.test("a name cannot steer the reader's terminal", async (t) => {
  await ada.json('keys create plain');
  await node.catalog("UPDATE api_keys SET name = E'\\x1b[2Jgone' WHERE name = 'plain'");
  t.match(await ada.text('keys list'), '\\u001b[2Jgone');
});

t.test('members are invited, changed and removed', async (t) => {
  const { invitation_token } = await ada.json('members invite grace@example.com');
  const grace = cliUser({ TENANTRY_URL: node.url });
  await grace.text(`signup --email grace@example.com --invitation ${invitation_token}`, 'battery staple');
  await ada.text('team set grace@example.com --role VIEWER');
  t.match(await grace.json('whoami'), { role: 'read', project_id: signedUp.project_id });
  await ada.text('members remove Grace@example.com --yes');
  t.not((await grace.attempt('tenants list')).code, 0);

  const asGrace = (command: string, password: string) =>
    grace.attempt(`${command} --email grace@example.com`, password);
  t.match(await asGrace('login', 'battery staple'), { code: 3, stderr: /no organization.*tenantry signup/ });
  t.match(await asGrace('signup', 'a guess at it'), { code: 5 });
  t.match(await asGrace('signup', 'battery staple'), { code: 0 }, 'she may start her own');
  t.match(await asGrace('signup', 'battery staple'), { code: 5 });
  const own = await grace.json('whoami');
  t.ok(own.is_owner && own.project_id !== signedUp.project_id);

  const again = await ada.json('members invite grace@example.com');
  await asGrace(`login --invitation ${again.invitation_token}`, 'battery staple');
  t.match(await grace.attempt(['-p', 'My Project', 'whoami']), { code: 5, stderr: own.project_id }, 'a name in both');
  t.match(await grace.json(`-p ${own.project_id} whoami`), { project_id: own.project_id });
});

t.test('the operator lists servers and assigns plans', async (t) => {
  t.equal((await ada.attempt('servers list')).code, 3);
  const operator = cliUser({ TENANTRY_URL: node.url, TENANTRY_OPERATOR_TOKEN: node.env.TENANTRY_OPERATOR_TOKEN });
  t.match(await operator.text('servers list'), /shared +local/);
  t.match(await operator.json('plans create free max-tenants=5'), { max_tenants: 5 });
  t.match(await operator.attempt('plans update free tenants=5'), { code: 2, stderr: /not one of/ });
  await operator.text(`plans assign free ${signedUp.project_id}`);
  t.equal((await operator.attempt('plans delete free --yes')).code, 5);
});

t.test('doctor passes a sound installation, and names what fails', async (t) => {
  const failed = (findings) => findings.filter(({ status }) => status === 'fail').map(({ check }) => check);
  t.match(await ada.text('doctor'), /^ok +Pooled port.*\nok +Direct port/m);
  await ada.text('projects update --allow 203.0.113.0/24');
  const { code, stdout } = await ada.attempt('doctor --json');
  t.same([code, failed(JSON.parse(stdout))], [1, ['Pooled port', 'Direct port']]);
});

t.test('logging out ends the login on the server too', async (t) => {
  const { logins } = JSON.parse(readFileSync(join(ada.home, 'tenantry/profile.json'), 'utf8'));
  await ada.text('logout');
  t.equal((await node.api.as(logins[node.url].token).call('GET', '/whoami')).status, 401);
  t.match(await ada.attempt('login --email ada@example.com', 'wrong password'), { code: 3 });
  t.match(await ada.text('login --email ada@example.com', 'correct horse\n'), 'Logged in');
});
