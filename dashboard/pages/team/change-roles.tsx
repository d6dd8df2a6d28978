import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { collect, type Reply } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { reloadIfOvertaken, useLoad } from '../../lib/load.js';
import { type Project, type ProjectScope, useProject } from '../../lib/project.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Select } from '../../ui/fields.js';
import { type Holdings, KeepChoice, RotateChoice, readChoices, showEnded } from '../keys/holdings.js';
import { type Member, overrideIn, ROLES, ROLES_HINT } from './roles.js';

type Rank = Member['role'];

interface Roles {
  role: Rank;
  /** In the project on the screen; empty for none. */
  override: Rank | '';
}

/** A member as they are now. */
interface MemberAccess extends Roles {
  member: Reply<'get', '/members/{user_id}/access'>;
  projects: Project[];
}

/** Of members' ranks and of credentials' roles. */
const STRENGTH = { owner: 2, admin: 2, member: 1, write: 1, viewer: 0, read: 0 };
type Role = keyof typeof STRENGTH;

async function loadAccess({ api, path }: ProjectScope, user_id: string): Promise<MemberAccess> {
  const [member, projects] = await Promise.all([
    api.get('/members/{user_id}/access', { path: { user_id } }),
    collect(api.list('/projects', 'projects')),
  ]);
  const here = projects.find(({ project_id }) => project_id === path.id);
  return { member, projects, role: member.role, override: overrideIn(here, user_id) ?? '' };
}

export async function askForRoles(scope: ProjectScope, { user_id }: Member): Promise<void> {
  openDialog(<ChangeRoles first={await loadAccess(scope, user_id)} />);
}

/** What the member holds that these roles would not give them. */
function beyond({ member, projects }: MemberAccess, { role, override }: Roles, here: string): Holdings {
  const rankIn = (id: string): Rank =>
    (id === here
      ? override
      : overrideIn(
          projects.find(({ project_id }) => project_id === id),
          member.user_id,
        )) || role;
  // A connected app follows its person's role by itself.
  const exceeds = (held: Role | 'mcp', rank: Rank): boolean => held !== 'mcp' && STRENGTH[held] > STRENGTH[rank];
  const inItsProject = (item: { role: Role | 'mcp'; project_id: string }): boolean =>
    exceeds(item.role, rankIn(item.project_id));
  const anywhere = (key: Holdings['api_keys'][number]): boolean => {
    const reached = projects.filter(({ env }) => (env === 'prod') === key.key.startsWith('tdb_sk_live_'));
    return [role, ...reached.map(({ project_id }) => rankIn(project_id))].some((rank) => exceeds(key.role, rank));
  };
  return {
    api_keys: member.api_keys.filter((key) => (key.scope_type === 'organization' ? anywhere(key) : inItsProject(key))),
    tokens: member.tokens.filter(inItsProject),
    webhooks: member.webhooks.filter(({ project_id }) => exceeds('admin', rankIn(project_id))),
    passwords: member.passwords.filter(inItsProject),
  };
}

function ChangeRoles({ first }: { first: MemberAccess }): VNode {
  const scope = useProject();
  const { api, path } = scope;
  const { user_id, email } = first.member;
  const access = useLoad(() => loadAccess(scope, user_id)).data ?? first;
  const save = async (values: FormValues): Promise<void> => {
    const chosen: Roles = { role: values.text<Rank>('role'), override: values.text<Rank | ''>('override') };
    const query = readChoices(values);
    const expected_role = access.override || access.role;
    const replies = [];
    // In this order, no step leaves them with less than they are meant to have, and so none rotates too much.
    if (chosen.override && (chosen.override !== access.override || query.rotate)) {
      const body = { user_id, role: chosen.override, expected_role };
      replies.push(await api.post('/projects/{id}/team', { path, query, body }));
    }
    if (chosen.role !== access.role || (query.rotate && !chosen.override && !access.override)) {
      const body = { role: chosen.role, expected_role: access.role };
      replies.push(await api.patch('/members/{user_id}', { path: { user_id }, query, body }));
    }
    if (!chosen.override && access.override) {
      const input = { path: { ...path, user_id }, query: { ...query, expected_role } };
      replies.push(await api.delete('/projects/{id}/team/{user_id}', input));
    }
    const now = await loadAccess(scope, user_id);
    const rotated = replies.flatMap((reply) => reply.rotated);
    showEnded(`The roles of ${email} are saved`, { rotated, still_valid: beyond(now, now, path.id) });
  };
  return (
    <FormDialog
      title={`Roles of ${email}`}
      action="Save"
      done="Roles saved"
      wide
      onSubmit={(values) => save(values).catch(reloadIfOvertaken)}
    >
      <RoleFields key={`${access.role} ${access.override}`} access={access} />
    </FormDialog>
  );
}

function RoleFields({ access }: { access: MemberAccess }): VNode {
  const [role, setRole] = useState<string>(access.role);
  const [override, setOverride] = useState<string>(access.override);
  const held = beyond(access, { role, override } as Roles, useProject().path.id);
  const following = {
    ...held,
    api_keys: held.api_keys.filter(({ kept }) => !kept),
    tokens: held.tokens.filter(({ kept }) => !kept),
    webhooks: [],
  };
  return (
    <>
      <Select
        label="In the organization"
        name="role"
        options={ROLES}
        value={role}
        onChange={setRole}
        hint={ROLES_HINT}
      />
      <Select
        label="In this project"
        name="override"
        options={[['', 'The same'], ...ROLES]}
        value={override}
        onChange={setOverride}
      />
      <KeepChoice held={following} fate="These drop to the lower role at once." />
      <RotateChoice label="Database passwords above that role that they were shown" held={held} />
    </>
  );
}
