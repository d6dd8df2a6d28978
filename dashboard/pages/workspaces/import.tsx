import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Body, Client } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { plural } from '../../lib/format.js';
import { Dialog, openDialog } from '../../ui/dialog.js';
import { Field, Select, TextArea } from '../../ui/fields.js';
import { Notice } from '../../ui/states.js';

type Template = NonNullable<Body<'post', '/workspaces/{id}/schema'>['template']>;

const SOURCES = [
  ['saas', 'Template: SaaS'],
  ['ecommerce', 'Template: e-commerce'],
  ['blog', 'Template: blog'],
  ['fintech', 'Template: fintech'],
  ['sql', 'My own SQL'],
  ['database', 'An existing database'],
] as const;

export function SchemaSourceFields(): VNode {
  const [source, setSource] = useState('saas');
  return (
    <>
      <Select label="Start from" name="source" options={SOURCES} value={source} onChange={setSource} />
      {source === 'sql' && <TextArea label="SQL" name="sql" rows={8} placeholder="CREATE TABLE …" required />}
      {source === 'database' && (
        <Field
          label="Its connection string"
          name="connection"
          type="password"
          hint="Of the same engine as the workspace. Only its schema is read."
          required
        />
      )}
    </>
  );
}

/** Imports what `SchemaSourceFields` holds, and shows any statement that did not go in. */
export async function importSchema(api: Client, id: string, values: FormValues): Promise<void> {
  const source = values.text<Template | 'sql' | 'database'>('source');
  const body =
    source === 'sql' || source === 'database'
      ? { source, sql: values.raw('sql') || undefined, connection: values.optional('connection') }
      : { source: 'template' as const, template: source };
  const { errors, skipped, details } = await api.post('/workspaces/{id}/schema', { path: { id }, body });
  if (details.executed === 0 && errors[0]) throw new Error(errors[0].error);
  if (errors.length + skipped.length === 0) return;
  openDialog(
    <Dialog title={`Ran ${details.executed} of ${plural(details.total, 'statement')}`} wide>
      <div class="stack">
        {[...errors, ...skipped].map((left, index) => (
          <Notice key={index} tone={'error' in left ? 'bad' : undefined}>
            {'error' in left ? left.error : left.reason}
            <pre>{left.statement}</pre>
          </Notice>
        ))}
      </div>
    </Dialog>,
  );
}
