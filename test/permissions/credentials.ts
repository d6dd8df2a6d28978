import { addMember, inProject, logIn, mint } from '../accounts/people.js';
import { App } from '../apps/connect.js';
import type { Api } from '../support/api.js';
import type { TenantryNode } from '../support/tenantry.js';
import type { Scope } from './row.js';

type Rank = 'owner' | 'admin' | 'write' | 'read';

export type Credential = { token: string | undefined } & (
  | { kind: 'none' | 'invalid' | 'operator' | 'token' | 'stranger' }
  | {
      kind: 'login' | 'key' | 'app';
      rank: Rank;
      /** Outside the project, where that differs. */
      organizationRank?: Rank;
      scope: Exclude<Scope, 'any'>;
      /** It is for another project, or for another workspace or tenant than the rows name. */
      elsewhere?: boolean;
    }
);

/** Makes the project that the rows speak of, and every kind of credential. */
export async function makeCredentials(node: TenantryNode) {
  const [owner, stranger] = await Promise.all([node.signUp(), node.signUp()]);
  const project = `/projects/${owner.projectId}`;
  await Promise.all([owner.workspace('shop'), owner.workspace('blog')]);
  await Promise.all([owner.tenant('acme', 'shop'), owner.tenant('zeta', 'shop')]);
  const [admin, member, viewer, lowered, raised, removed] = await Promise.all(
    ['admin', 'member', 'viewer', 'admin', 'viewer', 'admin'].map((role) => addMember(owner, role)),
  );
  await owner.post(`${project}/team`, { user_id: lowered.id, role: 'viewer' });
  await owner.post(`${project}/team`, { user_id: raised.id, role: 'admin' });
  await owner.delete(`/members/${removed.id}`);
  const [session, loggedOut] = await Promise.all([logIn(owner, owner.login), logIn(owner, owner.login)]);
  await loggedOut.post('/logout');
  const [revoked, expired] = [await mint(owner, 'admin', 'organization'), await mint(owner, 'admin', 'organization')];
  await owner.delete(`/apikeys/${revoked.id}`);
  await node.catalog('UPDATE api_keys SET expires_at = now() WHERE id = $1', [expired.id]);
  const sibling = await owner.post('/projects', { name: 'Sibling' });
  const prod = await session.post('/projects', { name: 'Prod', env: 'prod' });
  const live = await mint(inProject(session, prod.project_id), 'admin', 'organization');
  const dataToken = await owner.post(`${project}/data-api/tokens`, {
    name: 'all',
    scopes: ['query:read', 'data:export'],
  });

  const login = (token: string | undefined, rank: Rank, organizationRank = rank) =>
    ({ kind: 'login', token, rank, organizationRank, scope: 'organization' }) as const;
  const key = async (rank: Exclude<Rank, 'owner'>, scope: Exclude<Scope, 'any'>, ...scope_values: string[]) =>
    ({ kind: 'key', token: (await mint(admin.session, rank, scope, { scope_values })).api_key, rank, scope }) as const;
  const registered = await App.register(owner);
  const app = async (person: Api, scope: string, rank: Rank, projectId = owner.projectId) =>
    ({
      kind: 'app',
      token: (await registered.connect(person, projectId, scope)).access_token,
      rank,
      scope: 'project',
    }) as const;
  const credentials: Record<string, Credential> = {
    none: { kind: 'none', token: undefined },
    'made-up key': { kind: 'invalid', token: `tdb_sk_test_${'0'.repeat(48)}` },
    'made-up access token': { kind: 'invalid', token: `tdb_oat_${'0'.repeat(64)}` },
    'proxy password': { kind: 'invalid', token: owner.proxyPassword },
    'revoked key': { kind: 'invalid', token: revoked.api_key },
    'expired key': { kind: 'invalid', token: expired.api_key },
    'live key': { kind: 'invalid', token: live.api_key },
    'ended login': { kind: 'invalid', token: loggedOut.token },
    "removed member's login": { kind: 'invalid', token: removed.session.token },
    "removed member's key": { kind: 'invalid', token: removed.key.token },
    operator: { kind: 'operator', token: node.operator.token },
    'Data API token': { kind: 'token', token: dataToken.token },
    "another organization's key": { kind: 'stranger', token: stranger.apiKey },
    "another organization's login": { kind: 'stranger', token: (await logIn(stranger, stranger.login)).token },
    "another project's key": { kind: 'key', token: sibling.api_key, rank: 'owner', scope: 'project', elsewhere: true },
    owner: login(session.token, 'owner'),
    admin: login(admin.session.token, 'admin'),
    member: login(member.session.token, 'write'),
    viewer: login(viewer.session.token, 'read'),
    'admin lowered here': login(lowered.session.token, 'read', 'admin'),
    'viewer raised here': login(raised.session.token, 'admin', 'read'),
    "owner's key": { kind: 'key', token: owner.apiKey, rank: 'owner', scope: 'organization' },
    "another workspace's key": { ...(await key('admin', 'workspace', 'blog')), elsewhere: true },
    "another tenant's key": { ...(await key('admin', 'tenant', 'zeta')), elsewhere: true },
    'app that reads': await app(session, 'project:read', 'read'),
    'app that writes': await app(session, 'project:write', 'admin'),
    "viewer's app that reads": await app(viewer.session, 'project:read', 'read'),
    'app of an admin lowered here': await app(lowered.session, 'project:read', 'read'),
    "member's app that writes": await app(member.session, 'project:write', 'write'),
    "another project's app": { ...(await app(session, 'project:write', 'admin', sibling.project_id)), elsewhere: true },
  };
  for (const rank of ['admin', 'write', 'read'] as const) {
    credentials[`organization ${rank} key`] = await key(rank, 'organization');
    credentials[`project ${rank} key`] = await key(rank, 'project');
    credentials[`workspace ${rank} key`] = await key(rank, 'workspace', 'shop');
    credentials[`tenant ${rank} key`] = await key(rank, 'tenant', 'acme');
  }
  return { owner, credentials };
}
