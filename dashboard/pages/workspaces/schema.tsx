import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Reply } from '../../lib/api.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Search } from '../../ui/filters.js';
import { Card } from '../../ui/layout.js';
import { Empty, Loaded } from '../../ui/states.js';
import { type Column, Table } from '../../ui/table.js';
import { Badge } from '../../ui/values.js';
import { importSchema, SchemaSourceFields } from './import.js';

type SchemaTable = Reply<'get', '/workspaces/{id}/schema'>['tables'][number];

const COLUMNS: Column<SchemaTable['columns'][number]>[] = [
  {
    title: 'Column',
    cell: ({ name, primary_key }) => (
      <>
        <code>{name}</code> {primary_key && <Badge tone="info">Key</Badge>}
      </>
    ),
  },
  { title: 'Type', cell: ({ type }) => <code class="muted">{type}</code> },
  { title: 'Nullable', style: 'minor', cell: ({ nullable }) => (nullable ? 'Yes' : 'No') },
  {
    title: 'Default',
    style: 'minor',
    cell: (column) => (
      <code class="muted">{column.default ?? column.generated ?? (column.auto_increment && 'identity')}</code>
    ),
  },
];

export function Schema({ id }: { id: string }): VNode {
  const { api } = useProject();
  const [search, setSearch] = useState('');
  const loading = useLoad(() => api.get('/workspaces/{id}/schema', { path: { id } }));
  const dialog = (
    <FormDialog title="Import a schema" action="Import" onSubmit={(values) => importSchema(api, id, values)}>
      <SchemaSourceFields />
    </FormDialog>
  );
  const matches = ({ name }: SchemaTable): boolean => name.toLowerCase().includes(search.trim().toLowerCase());
  return (
    <>
      <div class="row">
        <Search label="Search tables" value={search} onChange={setSearch} />
        <AdminButton onClick={() => openDialog(dialog)}>Import a schema</AdminButton>
      </div>
      <Loaded from={loading}>
        {({ tables }) =>
          tables.some(matches) ? (
            tables.filter(matches).map((table) => <TableCard key={`${table.schema}.${table.name}`} {...table} />)
          ) : (
            <Card flush>
              <Empty
                icon="layers"
                title="No tables found"
                text="Run SQL, import a schema, or connect your migration tool."
              />
            </Card>
          )
        }
      </Loaded>
    </>
  );
}

function TableCard({ schema, name, columns, indexes, type, definition }: SchemaTable): VNode {
  const title = schema === 'public' ? name : `${schema}.${name}`;
  return (
    <Card title={title} flush>
      <div class="even-columns">
        <Table label={title} columns={COLUMNS} rows={columns} />
      </div>
      {definition && (
        <details class="indexes">
          <summary>Definition ({type})</summary>
          <pre>{definition}</pre>
        </details>
      )}
      {indexes.length > 0 && (
        <details class="indexes">
          <summary>Indexes ({indexes.length})</summary>
          <pre>{indexes.map(({ definition }) => definition).join('\n')}</pre>
        </details>
      )}
    </Card>
  );
}
