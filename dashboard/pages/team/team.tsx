import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { sentenceCase } from '../../lib/format.js';
import { usePages } from '../../lib/load.js';
import { type ProjectScope, useProject } from '../../lib/project.js';
import { AdminButton, Button, perform } from '../../ui/button.js';
import { showOnce } from '../../ui/code.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Field, Select } from '../../ui/fields.js';
import { Card, Page } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { Badge, Time } from '../../ui/values.js';
import { KeepChoice, RotateChoice, readChoices, showEnded } from '../keys/holdings.js';
import { askForRoles } from './change-roles.js';
import { type Member, overrideIn, ROLES, ROLES_HINT, unlessOrganizationAdmin } from './roles.js';

export function TeamPage(): VNode {
  const scope = useProject();
  const { api, path, me } = scope;
  const pages = usePages(async (query) => {
    const [page, project] = await Promise.all([api.get('/members', { query }), api.get('/projects/{id}', { path })]);
    const members = page.members.map((one) => ({ ...one, here: overrideIn(project, one.user_id) ?? one.role }));
    return { ...page, members };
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
            { title: 'In this project', cell: ({ here }) => sentenceCase(here) },
            { title: 'Joined', style: 'minor', cell: ({ created_at }) => <Time at={created_at} /> },
            {
              title: 'Actions',
              style: 'actions',
              cell: (member) => (
                <>
                  <AdminButton
                    icon="sliders"
                    label={`Change the roles of ${member.email}`}
                    onClick={() => askForRoles(scope, member)}
                  />
                  <Button
                    icon="key"
                    label={`Reset the password of ${member.email}`}
                    blocked={me.organization_role !== 'owner' && 'Only an owner can do this'}
                    onClick={() => askForResetLink(scope, member)}
                  />
                  <Button
                    icon="close"
                    label={`Remove ${member.email}`}
                    blocked={unlessOrganizationAdmin(me)}
                    onClick={() => askToRemove(scope, member)}
                  />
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

async function askToRemove({ api }: ProjectScope, { user_id, email }: Member): Promise<void> {
  const path = { user_id };
  const held = await api.get('/members/{user_id}/access', { path });
  const remove = async (values: FormValues): Promise<void> =>
    showEnded(`${email} is removed`, await api.delete('/members/{user_id}', { path, query: readChoices(values) }));
  openDialog(
    <FormDialog title={`Remove ${email}?`} action="Remove" done={`Removed ${email}`} danger wide onSubmit={remove}>
      <p class="muted">
        Their login stops working in every project of the organization.
        {held.passwords.length === 0 && ' They were shown no database password that still works.'}
      </p>
      <KeepChoice held={held} fate="These are revoked, and whatever uses one stops at once." />
      <RotateChoice label="Database passwords that they were shown" held={held} />
    </FormDialog>,
  );
}

function askForResetLink({ api }: ProjectScope, { email }: Member): void {
  const create = async (): Promise<void> => {
    const { url } = await api.post('/reset-links', { body: { email } });
    showOnce(`Send this link to ${email}`, { 'Reset link': `${location.origin}/${new URL(url).hash}` });
  };
  openDialog(
    <FormDialog title={`Reset the password of ${email}?`} action="Create reset link" onSubmit={create}>
      <p class="muted">
        You get a link to pass on. It works once, for an hour. Whoever opens it chooses the new password, and all logins
        of that account end.
      </p>
    </FormDialog>,
  );
}

function InviteButton(): VNode {
  const { api, path, me } = useProject();
  const invite = async (values: FormValues): Promise<void> => {
    const body = { email: values.text('email'), role: values.text<Member['role']>('role') };
    const { email, invitation_token } = await api.post('/members', { body });
    // A fragment is sent to no server, so the token stays out of logs.
    const query = new URLSearchParams({ invitation: invitation_token, email, project: path.id });
    showOnce(`Send this link to ${email}`, { 'Invitation link': `${location.origin}/#/?${query}` });
  };
  const dialog = (
    <FormDialog title="Invite someone" action="Create invitation" onSubmit={invite}>
      <Field label="Email" name="email" type="email" hint="You get a link to pass on. It works once." required />
      <Select label="Role" name="role" options={ROLES} value="member" hint={ROLES_HINT} />
    </FormDialog>
  );
  return (
    <Button blocked={unlessOrganizationAdmin(me)} kind="primary" icon="plus" onClick={() => openDialog(dialog)}>
      Invite
    </Button>
  );
}

function Invitations(): VNode {
  const { api, me } = useProject();
  const pages = usePages((query) => api.get('/invitations', { query }));
  const withdraw = (id: string): Promise<void> =>
    perform(api.delete('/invitations/{id}', { path: { id } }), 'Invitation withdrawn');
  return (
    <Card title="Open invitations" flush>
      <PagedTable
        label="Open invitations"
        pages={pages}
        rows={(page) => page.invitations}
        empty={<Empty icon="people" title="No open invitations" />}
        columns={[
          { title: 'Email', cell: ({ email }) => <div class="wrap">{email}</div> },
          { title: 'Role', cell: ({ role }) => sentenceCase(role) },
          { title: 'Expires', style: 'minor', cell: ({ expires_at }) => <Time at={expires_at} /> },
          {
            title: 'Actions',
            style: 'actions',
            cell: ({ id }) => (
              <Button blocked={unlessOrganizationAdmin(me)} onClick={() => withdraw(id)}>
                Withdraw
              </Button>
            ),
          },
        ]}
      />
    </Card>
  );
}
