import t from 'tap';
import { denyAccess } from '../../shared/access.js';

const home = { organizationId: 'org', projectId: 'project', live: false };
const targets = {
  workspace: { ...home, kind: 'workspace', ownerId: 'w', routeId: 'w-route' },
  tenant: { ...home, kind: 'tenant', ownerId: 't', routeId: 't-route' },
  branch: { ...home, kind: 'branch', ownerId: 'b', routeId: 'b-route' },
} as const;
const grant = (scope, role = 'admin', more = {}) => ({ ...home, role, scope, ...more }) as any;
const reached = (scope, channel) =>
  Object.values(targets)
    .filter((target) => !denyAccess(grant(scope), target, channel))
    .map((target) => target.kind);

t.test('each scope reaches its own databases on the wire', async (t) => {
  t.same(reached({ type: 'organization' }, 'wire'), ['workspace']);
  t.same(reached({ type: 'project' }, 'wire'), ['workspace']);
  t.same(reached({ type: 'workspace', ids: ['w', 't'] }, 'wire'), ['workspace']);
  t.same(reached({ type: 'tenant', ids: ['t', 'w'] }, 'wire'), ['tenant']);
  t.same(reached({ type: 'tenant', ids: ['other'] }, 'wire'), []);
  t.same(reached({ type: 'own-password', routeId: 'b-route' }, 'wire'), ['branch']);
  t.same(reached({ type: 'data-token', branchIds: '*', tenantIds: '*' }, 'wire'), []);
});

t.test('over HTTP, wide keys reach everything and tokens never reach a workspace', async (t) => {
  t.same(reached({ type: 'project' }, 'http'), ['workspace', 'tenant', 'branch']);
  t.same(reached({ type: 'data-token', branchIds: '*', tenantIds: '*' }, 'http'), ['tenant', 'branch']);
  t.same(reached({ type: 'data-token', branchIds: [], tenantIds: ['t'] }, 'http'), ['tenant']);
  t.same(reached({ type: 'own-password', routeId: 'b-route' }, 'http'), []);
});

t.test('nothing crosses an organization, a project or an environment', async (t) => {
  const denial = (more) => denyAccess(grant({ type: 'project' }, 'admin', more), targets.workspace, 'wire');
  t.equal(denial({ organizationId: 'other', projectId: null }), 'other-project');
  t.equal(denial({ projectId: 'other' }), 'other-project');
  t.equal(denial({ live: true }), 'wrong-environment');
  t.equal(denial({ live: null, projectId: null }), undefined);
});

t.test('roles bound statements, and no role runs DDL on a tenant', async (t) => {
  const denial = (role, target, need) => denyAccess(grant({ type: 'project' }, role), target, 'http', need);
  t.equal(denial('read', targets.tenant, 'write'), 'role');
  t.equal(denial('write', targets.tenant, 'write'), undefined);
  t.equal(denial('write', targets.workspace, 'ddl'), 'role');
  t.equal(denial('admin', targets.workspace, 'ddl'), undefined);
  t.equal(denial('admin', targets.workspace, 'server'), 'server-wide');
  t.equal(denial('admin', targets.tenant, 'ddl'), 'ddl-on-tenant');
  t.equal(denial('admin', targets.tenant, 'temp'), 'ddl-on-tenant');
  t.equal(denial('write', { ...targets.tenant, allowTempObjects: true }, 'temp'), undefined);
  t.equal(denial('read', { ...targets.tenant, allowTempObjects: true }, 'temp'), 'role');
});
