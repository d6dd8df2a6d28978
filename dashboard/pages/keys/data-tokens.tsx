import type { VNode } from 'preact';
import type { Item } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { showOnce } from '../../ui/code.js';
import { confirm, FormDialog, openDialog } from '../../ui/dialog.js';
import { Check, Field, FieldGroup } from '../../ui/fields.js';
import { Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { CREDENTIAL_COLUMNS, type Credential, ExpiryField, readExpiry, revocationOf } from './columns.js';

type DataToken = Item<'/projects/{id}/data-api/tokens', 'tokens'>;

const SCOPES = [
  ['query:read', 'Read rows'],
  ['query:write', 'Change rows'],
  ['query:admin', 'Change the schema of branches'],
  ['data:export', 'Export'],
] as const;

export function DataTokens(): VNode {
  const { api, path } = useProject();
  const pages = usePages((query) => api.get('/projects/{id}/data-api/tokens', { path, query }));
  const describe = (token: DataToken): Credential => ({
    ...token,
    masked: token.token,
    rights: token.scopes.join(', '),
    reach: [...token.branches.map((name) => `branch ${name}`), ...token.tenants.map((name) => `tenant ${name}`)].join(
      ', ',
    ),
    askToRevoke: () =>
      confirm({
        ...revocationOf(token.name),
        onSubmit: () =>
          api.delete('/projects/{id}/data-api/tokens/{token_id}', { path: { ...path, token_id: token.token_id } }),
      }),
  });
  const create = (
    <AdminButton icon="plus" onClick={() => openDialog(<NewToken />)}>
      New token
    </AdminButton>
  );
  return (
    <Card title="Data API tokens" text="For SQL over HTTP, from browsers and serverless code." actions={create} flush>
      <PagedTable
        label="Data API tokens"
        pages={pages}
        rows={(page) => page.tokens.map(describe)}
        columns={CREDENTIAL_COLUMNS}
        empty={<Empty icon="key" title="No tokens yet" />}
      />
    </Card>
  );
}

function NewToken(): VNode {
  const { api, path } = useProject();
  const create = async (values: FormValues): Promise<void> => {
    const named = (field: string): string[] | undefined => (values.optional(field) ? values.list(field) : undefined);
    const body = {
      name: values.text('name'),
      scopes: values.list<DataToken['scopes'][number]>('scopes'),
      branches: named('branches'),
      tenants: named('tenants'),
      rate_limit: { requests_per_minute: values.number('rate') },
      expires_at: readExpiry(values),
      allow_literals: values.checked('literals'),
    };
    const { token } = await api.post('/projects/{id}/data-api/tokens', { path, body });
    showOnce('Your new Data API token', { Token: token });
  };
  return (
    <FormDialog title="New Data API token" action="Create token" onSubmit={create}>
      <Field label="Name" name="name" placeholder="Storefront" required />
      <FieldGroup label="It may">
        {SCOPES.map(([scope, label]) => (
          <Check key={scope} name="scopes" value={scope} label={label} defaultChecked={scope === 'query:read'} />
        ))}
        <Check name="literals" label="Put values in the SQL" hint="Otherwise they must be parameters." />
      </FieldGroup>
      <div class="fields">
        <Field label="Branches" name="branches" hint="Names, or * for all." />
        <Field label="Tenants" name="tenants" hint="With neither, branch main." />
      </div>
      <div class="fields">
        <Field label="Requests a minute" name="rate" type="number" min={1} placeholder="60" />
        <ExpiryField />
      </div>
    </FormDialog>
  );
}
