import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Item } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { sentenceCase } from '../../lib/format.js';
import { usePages } from '../../lib/pages.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { showKeyOnce } from '../../ui/code.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Field, Select } from '../../ui/fields.js';
import { Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { CREDENTIAL_COLUMNS, type Credential } from './columns.js';
import { ExpiryField, readExpiry } from './expiry.js';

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

export function ApiKeys(): VNode {
  const { api } = useProject();
  const pages = usePages((query) => api.get('/apikeys', { query }));
  const describe = (key: ApiKey): Credential => ({
    ...key,
    masked: key.key,
    rights: sentenceCase(key.role),
    reach: `${sentenceCase(key.scope_type)} ${key.scope_values.join(', ')}`,
    status: key.is_active
      ? 'active'
      : key.expires_at && Date.parse(key.expires_at) < Date.now()
        ? 'expired'
        : 'revoked',
    revoke: () => api.delete('/apikeys/{id}', { path: { id: key.id } }),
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

function NewKey(): VNode {
  const { api } = useProject();
  const [scope, setScope] = useState('project');
  const create = async (values: FormValues): Promise<void> => {
    const body = {
      name: values.text('name'),
      role: values.text<ApiKey['role']>('role'),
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
      <Select label="Scope" options={SCOPES} value={scope} onChange={setScope} />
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
