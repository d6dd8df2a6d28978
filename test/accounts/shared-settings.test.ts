/** Several people look after one organization: what each may change, and what the others then see. */
import t from 'tap';
import { mintToken } from '../data-api/tokens.js';
import { borrowTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { addMember, inProject, mint, outcome } from './people.js';

const node = await borrowTenantry(t);
const owner = await node.signUp();
const second = await owner.post('/projects', { name: 'Second' });
const [home, other] = [`/projects/${owner.projectId}`, `/projects/${second.project_id}`];
const trail = async (project: string, filter: string) => (await owner.get(`${project}/audit?${filter}`)).events;
const STALE = '409 conflict changed_since_review';

t.test("only the organization's admins choose its default project", async (t) => {
  const viewer = await addMember(owner, 'viewer');
  await owner.post(`${other}/team`, { user_id: viewer.id, role: 'admin' });
  for (const api of [viewer.session, owner.as(second.api_key)]) {
    t.equal((await api.call('PATCH', other, { is_default: true })).status, 403);
    await api.patch(other, { is_default: false, max_branches: 11 });
  }
  t.has(await owner.get('/whoami'), { project_id: owner.projectId });
});

t.test('a save from a stale form is refused', async (t) => {
  const { updated_at: expected_updated_at } = await owner.get(home);
  const save = (max_branches: number) => outcome(owner, 'PATCH', home, { max_branches, expected_updated_at });
  t.same((await Promise.all([save(20), save(30)])).sort(), ['200 ok', STALE]);
  await owner.patch(home, { max_branches: 40, expected_updated_at: (await owner.get(home)).updated_at });

  const cors = `${home}/data-api/cors`;
  const { updated_at } = await owner.get(cors);
  const allow = (origin: string) =>
    outcome(owner, 'PUT', cors, { allowed_origins: [origin], expected_updated_at: updated_at });
  t.same([await allow('https://a.example'), await allow('https://b.example')], ['200 ok', STALE]);

  const { id } = await addMember(owner, 'admin');
  await owner.patch(`/members/${id}`, { role: 'viewer', expected_role: 'admin' });
  t.equal(await outcome(owner, 'PATCH', `/members/${id}`, { role: 'member', expected_role: 'admin' }), STALE);
  t.equal(await outcome(owner, 'POST', `${home}/team`, { user_id: id, role: 'member', expected_role: 'admin' }), STALE);
  await owner.post(`${home}/team`, { user_id: id, role: 'member', expected_role: 'viewer' });
  t.equal(await outcome(owner, 'DELETE', `${home}/team/${id}?expected_role=admin`), STALE);
});

t.test('network rules warn of what they really mean', async (t) => {
  const before = await owner.get(other);
  const warnings = async (body: object) => (await owner.patch(other, { ...body, dry_run: true })).warnings;
  t.same(await warnings({ allowed_cidrs: ['203.0.113.7/2', '10.0.0.0/8', '::1', '::ffff:10.0.0.1', '::/0'] }), [
    '203.0.113.7/2 is stored as 192.0.0.0/2, which admits every address from 192.0.0.0 to 255.255.255.255.',
    '::/0 admits every IPv6 address.',
  ]);
  t.match(await warnings({ allowed_cidrs: [] }), [/no client can connect on either port/]);
  t.same(await warnings({ allowed_cidrs: [], network_mode: 'public_all' }), []);
  t.has(await owner.get(other), { allowed_cidrs: before.allowed_cidrs, updated_at: before.updated_at });
});

t.test('the audit trail still reads after someone has left', async (t) => {
  const admin = await addMember(owner, 'admin');
  const { email } = admin.login;
  const key = await mint(inProject(admin.session, second.project_id), 'admin', 'project', { name: 'Deploys' });
  await key.api.patch(other, { allowed_cidrs: ['127.0.0.1'] });
  await admin.session.patch(other, { max_branches: 12 });
  await owner.delete(`/members/${admin.id}`);

  const network = await trail(other, 'search=NETW');
  t.equal(network.length, 1);
  t.has(network[0], {
    actor_name: `Deploys (key of ${email})`,
    details: { allowed_cidrs: ['127.0.0.1/32'], previous: { allowed_cidrs: ['127.0.0.0/8', '::1/128'] } },
  });
  t.has(await trail(other, `search=${email}+max_bra`), [
    { actor_name: email, details: { previous: { max_branches: 11 } } },
  ]);
  for (const project of [home, other]) t.has(await trail(project, 'event=member.removed'), [{ details: { email } }]);
  t.same(await trail(other, 'search=%25'), []);

  const token = await mintToken(owner, ['query:read'], { name: 'Web' });
  await token.query('SELECT true');
  await until('the call is written', async () => (await trail(home, 'limit=1'))[0].actor_name === 'Web (token)');
  t.has(await trail(home, 'limit=1&calls=false'), [{ event: 'data_api.token.created' }]);
});

t.test('deleting a project names the keys that outlive it', async (t) => {
  const wide = await mint(inProject(owner, second.project_id), 'read', 'organization');
  t.has(await trail(home, 'limit=1&event=api_key.created'), [{ details: { id: wide.id } }], 'all projects hear of it');
  const { surviving_keys } = await owner.delete(other);
  t.same(
    surviving_keys.map(({ id }: any) => id),
    [wide.id],
  );
});
