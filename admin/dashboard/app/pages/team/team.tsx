import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { sentenceCase } from '../../lib/format.js';
import { usePages } from '../../lib/pages.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { confirm, FormDialog, openDialog } from '../../ui/dialog.js';
import { Select } from '../../ui/fields.js';
import { Card, Page } from '../../ui/layout.js';
import { PagedTable } from '../../ui/table.js';
import { Badge, Time } from '../../ui/values.js';
import { Invitations, InviteButton } from './invitations.js';
import { type Member, ROLES, ROLES_HINT } from './roles.js';

export function TeamPage(): VNode {
  const { api, project, me } = useProject();
  const pages = usePages((query) => api.get('/members', { query }));
  const overrideOf = ({ user_id }: Member): string | undefined =>
    project.team.find((one) => one.user_id === user_id)?.role;
  const remove = ({ user_id, email }: Member): void =>
    confirm({
      title: `Remove ${email}?`,
      text: 'They lose access to every project of the organization.',
      action: 'Remove',
      done: `Removed ${email}`,
      onSubmit: () => api.delete('/members/{user_id}', { path: { user_id } }),
    });
  return (
    <Page
      title="Team"
      text="The people of your organization, and their roles in this project."
      actions={<InviteButton />}
    >
      <Card flush>
        <PagedTable
          label="Members"
          pages={pages}
          rows={(page) => page.members}
          columns={[
            {
              title: 'Member',
              cell: ({ email, user_id }) => (
                <div class="wrap">
                  <strong>{email}</strong> {user_id === me.user_id && <Badge>You</Badge>}
                </div>
              ),
            },
            { title: 'In the organization', style: 'minor', cell: ({ role }) => sentenceCase(role) },
            { title: 'In this project', cell: (member) => sentenceCase(overrideOf(member) ?? member.role) },
            { title: 'Joined', style: 'minor', cell: ({ created_at }) => <Time at={created_at} /> },
            {
              title: 'Actions',
              style: 'actions',
              cell: (member) => (
                <>
                  <AdminButton
                    icon="sliders"
                    label={`Change the roles of ${member.email}`}
                    onClick={() => openDialog(<Roles member={member} override={overrideOf(member) ?? ''} />)}
                  />
                  <AdminButton icon="close" label={`Remove ${member.email}`} onClick={() => remove(member)} />
                </>
              ),
            },
          ]}
        />
      </Card>
      <Invitations />
    </Page>
  );
}

function Roles({ member, override }: { member: Member; override: string }): VNode {
  const { api, path } = useProject();
  const { user_id } = member;
  const save = async (values: FormValues): Promise<void> => {
    const role = values.text<Member['role']>('role');
    const here = values.text<Member['role'] | ''>('override');
    if (role !== member.role) await api.patch('/members/{user_id}', { path: { user_id }, body: { role } });
    if (here === override) return;
    if (here) await api.post('/projects/{id}/team', { path, body: { user_id, role: here } });
    else await api.delete('/projects/{id}/team/{user_id}', { path: { ...path, user_id } });
  };
  return (
    <FormDialog title={`Roles of ${member.email}`} action="Save" done="Roles saved" onSubmit={save}>
      <Select label="In the organization" name="role" options={ROLES} value={member.role} hint={ROLES_HINT} />
      <Select label="In this project" name="override" options={[['', 'The same'], ...ROLES]} value={override} />
    </FormDialog>
  );
}
