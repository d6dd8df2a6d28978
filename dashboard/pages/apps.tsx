import type { VNode } from 'preact';
import type { Item } from '../lib/api.js';
import { usePages } from '../lib/load.js';
import { useProject } from '../lib/project.js';
import { Button } from '../ui/button.js';
import { Code } from '../ui/code.js';
import { confirm } from '../ui/dialog.js';
import { Card, Page } from '../ui/layout.js';
import { Empty } from '../ui/states.js';
import { type Column, PagedTable } from '../ui/table.js';
import { Time } from '../ui/values.js';

type Connection = Item<'/oauth/connections', 'connections'>;

export function AppsPage(): VNode {
  const { api, project } = useProject();
  const pages = usePages((page) =>
    api.get('/oauth/connections', { query: { ...page, project_id: project.project_id } }),
  );
  const askToRevoke = ({ id, client_name }: Connection): void =>
    confirm({
      title: `Revoke ${client_name}?`,
      text: 'It loses its access at once, until somebody connects it again.',
      action: 'Revoke',
      done: `Revoked ${client_name}`,
      onSubmit: () => api.delete('/oauth/connections/{id}', { path: { id } }),
    });
  const columns: Column<Connection>[] = [
    {
      title: 'App',
      cell: ({ client_name, email }) => (
        <div class="wrap">
          <strong>{client_name}</strong>
          <small>Acts as {email}</small>
        </div>
      ),
    },
    { title: 'Access', cell: ({ scopes }) => (scopes.includes('project:write') ? 'Read and write' : 'Read only') },
    { title: 'Connected', style: 'minor', cell: ({ created_at }) => <Time at={created_at} /> },
    { title: 'Last used', style: 'minor', cell: ({ last_used_at }) => <Time at={last_used_at} /> },
    { title: 'Actions', style: 'actions', cell: (app) => <Button onClick={() => askToRevoke(app)}>Revoke</Button> },
  ];
  return (
    <Page title="Connected apps" text="Assistants that work in this project for a person, with no key or password.">
      <Card
        title="Connect an assistant"
        text="Add this address to it as an MCP server. It then sends you here to agree."
      >
        <Code label="MCP address" text={`${location.origin}/mcp`} />
      </Card>
      <Card flush>
        <PagedTable
          label="Connected apps"
          pages={pages}
          rows={(page) => page.connections}
          columns={columns}
          empty={<Empty icon="plug" title="No app is connected" />}
        />
      </Card>
    </Page>
  );
}
