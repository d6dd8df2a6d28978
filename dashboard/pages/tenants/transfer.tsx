import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { download } from '../../lib/download.js';
import type { FormValues } from '../../lib/form-values.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Check, Field, Select } from '../../ui/fields.js';
import { ActionRow, Card } from '../../ui/layout.js';
import { type TenantProps, unless } from './tenant.js';

const SOURCES = [
  ['file', 'A dump file'],
  ['live', 'An existing database'],
] as const;

export function TenantTransfers({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const id = tenant.tenant_id;
  const save = async (blueprint: string): Promise<void> => {
    const response = await api.download('/tenants/{id}/export', { path: { id }, query: { blueprint } });
    const [, name = id] = /filename="(.+)"/.exec(response.headers.get('content-disposition') ?? '') ?? [];
    download(name, 'application/octet-stream', await response.blob());
  };
  return (
    <Card flush>
      {tenant.databases.map(({ blueprint }) => (
        <ActionRow
          key={blueprint}
          title={`Data of ${blueprint}`}
          text="Fill it from outside while it is empty, or download it for its engine's own tools."
        >
          <div class="row">
            <AdminButton
              blocked={unless(tenant, 'ready')}
              onClick={() => openDialog(<Load id={id} blueprint={blueprint} />)}
            >
              Load data
            </AdminButton>
            <AdminButton blocked={unless(tenant, 'ready', 'suspended', 'deleted')} onClick={() => save(blueprint)}>
              Export
            </AdminButton>
          </div>
        </ActionRow>
      ))}
    </Card>
  );
}

export function AcceptDifferences(): VNode {
  return <Check label="Accept a schema that differs" name="accept" hint="It is kept, and shows as drift." />;
}

function Load({ id, blueprint }: { id: string; blueprint: string }): VNode {
  const { api } = useProject();
  const [source, setSource] = useState('file');
  const file = useRef<File | undefined>(undefined);
  const load = async (values: FormValues): Promise<void> => {
    const [path, fields] = [{ id }, { blueprint, schema: values.optional('schema') }];
    const accept_differences = values.checked('accept');
    if (source === 'live') {
      await api.post('/tenants/{id}/load', {
        path,
        body: { ...fields, accept_differences, connection: values.text('connection') },
      });
    } else {
      const query = { ...fields, accept_differences };
      await api.upload('/tenants/{id}/load', file.current as File, { path, query });
    }
  };
  return (
    <FormDialog title={`Load data into ${id}`} action="Load" done="Load started" onSubmit={load}>
      <p class="muted">The tenant must be empty, and is out of service meanwhile. The source is only read.</p>
      <Select label="From" options={SOURCES} value={source} onChange={setSource} />
      {source === 'live' ? (
        <Field key="live" label="Its connection string" name="connection" type="password" required />
      ) : (
        <Field
          key="file"
          label="Dump file"
          type="file"
          required
          onChange={(event) => {
            file.current = event.currentTarget.files?.[0];
          }}
        />
      )}
      <Field label="Schema" name="schema" hint="Optional, for PostgreSQL: load only this one, as public." />
      <AcceptDifferences />
    </FormDialog>
  );
}
