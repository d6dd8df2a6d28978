import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { sentenceCase } from '../../lib/format.js';
import { usePages } from '../../lib/pages.js';
import { useProject } from '../../lib/project.js';
import { Button, perform } from '../../ui/button.js';
import { showOnce } from '../../ui/code.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Field, Select } from '../../ui/fields.js';
import { Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { Time } from '../../ui/values.js';
import { type Member, ROLES, ROLES_HINT, unlessOrganizationAdmin } from './roles.js';

export function InviteButton(): VNode {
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

export function Invitations(): VNode {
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
