import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Client, Item } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { sentenceCase } from '../../lib/format.js';
import { usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { go } from '../../lib/router.js';
import { AdminButton } from '../../ui/button.js';
import { showKeyOnce } from '../../ui/code.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Field, Select } from '../../ui/fields.js';
import { Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { CREDENTIAL_COLUMNS, type Credential, ExpiryField, readExpiry, revocationOf } from './columns.js';
import { CredentialList, RotateChoice, readChoices, showEnded } from './holdings.js';

type ApiKey = Item<'/apikeys', 'api_keys'>;

const ROLES = [
  ['read', 'Read: selects'],
  ['write', 'Write: also changes rows'],
  ['admin', 'Admin: also manages'],
] as const;
const SCOPES = [
  ['project', 'This project'],
  ['organization', 'The whole organization'],
  ['workspace', 'Some workspaces'],
  ['tenant', 'Some tenants'],
] as const;

const NO_TENANT =
  'Its proxy password opens workspaces, but reaches no tenant: to connect to one, choose “Some tenants”, or use the tenant’s own connection string. Over HTTP the key reaches every tenant.';
const SCOPE_HINTS: Record<string, string> = {
  project: NO_TENANT,
  organization: NO_TENANT,
  workspace: 'The key and its proxy password reach these workspaces, and no tenant.',
  tenant: 'The key and its proxy password reach these tenants, and nothing else.',
};

export function ApiKeys(): VNode {
  const { api, link } = useProject();
  const pages = usePages((query) => api.get('/apikeys', { query }));
  const describe = (key: ApiKey): Credential => ({
    ...key,
    masked: key.key,
    rights: key.oauth_managed ? 'Connected app' : `${sentenceCase(key.role)}${key.kept ? ', kept' : ''}`,
    reach: `${sentenceCase(key.scope_type)} ${key.scope_values.join(', ')}`,
    status: key.is_active
      ? 'active'
      : key.expires_at && Date.parse(key.expires_at) < Date.now()
        ? 'expired'
        : 'revoked',
    askToRevoke: () => (key.oauth_managed ? go(link('apps')) : askToRevoke(api, key)),
  });
  const create = (
    <AdminButton icon="plus" onClick={() => openDialog(<NewKey />)}>
      New key
    </AdminButton>
  );
  return (
    <Card
      title="API keys"
      text="For your servers, scripts and CI. Each comes with a password for the proxy."
      actions={create}
      flush
    >
      <PagedTable
        label="API keys"
        pages={pages}
        rows={(page) => page.api_keys.map(describe)}
        columns={CREDENTIAL_COLUMNS}
        empty={<Empty icon="key" title="No keys yet" />}
      />
    </Card>
  );
}

async function askToRevoke(api: Client, { id, name }: ApiKey): Promise<void> {
  const path = { id };
  const held = await api.get('/apikeys/{id}/access', { path });
  const revoke = async (values: FormValues): Promise<void> =>
    showEnded(`${name} is revoked`, await api.delete('/apikeys/{id}', { path, query: readChoices(values) }));
  const { text, ...dialog } = revocationOf(name);
  openDialog(
    <FormDialog {...dialog} danger wide onSubmit={revoke}>
      <p class="muted">{text}</p>
      <CredentialList label="Made with it, and not revoked with it" held={held} />
      <RotateChoice label="Database passwords that it was shown" held={held} />
    </FormDialog>,
  );
}

function NewKey(): VNode {
  const { api } = useProject();
  const [scope, setScope] = useState('project');
  const create = async (values: FormValues): Promise<void> => {
    const body = {
      name: values.text('name'),
      role: values.text<(typeof ROLES)[number][0]>('role'),
      scope_type: scope as ApiKey['scope_type'],
      scope_values: values.list('scope_values'),
      expires_at: readExpiry(values),
    };
    showKeyOnce('Your new API key', await api.post('/apikeys', { body }));
  };
  return (
    <FormDialog title="New API key" action="Create key" onSubmit={create}>
      <Field label="Name" name="name" placeholder="Billing service" required />
      <Select label="Role" name="role" options={ROLES} />
      <Select label="Scope" options={SCOPES} value={scope} onChange={setScope} hint={SCOPE_HINTS[scope]} />
      {(scope === 'workspace' || scope === 'tenant') && (
        <Field
          label={scope === 'tenant' ? 'Tenant ids' : 'Workspace names'}
          name="scope_values"
          hint="With commas between."
          required
        />
      )}
      <ExpiryField />
    </FormDialog>
  );
}
