import type { VNode } from 'preact';
import type { Body, Item } from '../lib/api.js';
import type { FormValues } from '../lib/form-values.js';
import { usePages } from '../lib/load.js';
import { useProject } from '../lib/project.js';
import { AdminButton } from '../ui/button.js';
import { showOnce } from '../ui/code.js';
import { confirm, FormDialog, openDialog } from '../ui/dialog.js';
import { Field } from '../ui/fields.js';
import { Card, Page } from '../ui/layout.js';
import { Empty } from '../ui/states.js';
import { type Column, PagedTable } from '../ui/table.js';
import { Status, Time } from '../ui/values.js';

type Webhook = Item<'/projects/{id}/webhooks', 'webhooks'>;

const DELIVERY_COLUMNS: Column<Item<'/projects/{id}/webhooks/deliveries', 'deliveries'>>[] = [
  { title: 'Event', cell: ({ type }) => type },
  { title: 'Status', cell: ({ status }) => <Status of={status} /> },
  { title: 'Attempts', style: 'minor number', cell: ({ attempts }) => attempts },
  { title: 'Last error', style: 'minor', cell: ({ error }) => error },
  { title: 'Time', style: 'minor number', cell: ({ created_at }) => <Time at={created_at} /> },
];

export function WebhooksPage(): VNode {
  const create = (
    <AdminButton icon="plus" onClick={() => openDialog(<NewWebhook />)}>
      New webhook
    </AdminButton>
  );
  return (
    <Page title="Webhooks" text="URLs that are told of this project's changes and failures." actions={create}>
      {useProject().me.role === 'admin' ? <Webhooks /> : <Empty icon="bell" title="Only admins see webhooks" />}
    </Page>
  );
}

function Webhooks(): VNode {
  const { api, path } = useProject();
  const webhooks = usePages((query) => api.get('/projects/{id}/webhooks', { path, query }));
  const deliveries = usePages(
    (query) => api.get('/projects/{id}/webhooks/deliveries', { path, query }),
    [],
    () => 5000,
  );
  const remove = ({ id, url }: Webhook): void =>
    confirm({
      title: 'Delete this webhook?',
      text: `${url} is sent nothing more, not even what still waits.`,
      action: 'Delete webhook',
      done: 'Deleted the webhook',
      onSubmit: () => api.delete('/projects/{id}/webhooks/{webhook_id}', { path: { ...path, webhook_id: id } }),
    });
  const columns: Column<Webhook>[] = [
    { title: 'URL', style: 'fill', cell: ({ url }) => url },
    { title: 'Events', style: 'minor', cell: ({ events }) => events?.join(', ') ?? 'All' },
    {
      title: 'Actions',
      style: 'actions',
      cell: (row) => <AdminButton onClick={() => remove(row)}>Delete</AdminButton>,
    },
  ];
  return (
    <>
      <Card flush>
        <PagedTable
          label="Webhooks"
          pages={webhooks}
          rows={(page) => page.webhooks}
          columns={columns}
          empty={<Empty icon="bell" title="No webhooks yet" />}
        />
      </Card>
      <Card title="Deliveries" text="Of the last week. One that is refused is tried again for a day." flush>
        <PagedTable
          label="Deliveries"
          pages={deliveries}
          rows={(page) => page.deliveries}
          columns={DELIVERY_COLUMNS}
          empty={<Empty icon="list" title="Nothing has been sent" />}
        />
      </Card>
    </>
  );
}

function NewWebhook(): VNode {
  const { api, path } = useProject();
  const create = async (values: FormValues): Promise<void> => {
    const events = values.optional('events') ? values.list('events') : undefined;
    const body = { url: values.text('url'), events } as Body<'post', '/projects/{id}/webhooks'>;
    const { secret } = await api.post('/projects/{id}/webhooks', { path, body });
    showOnce("Your new webhook's secret", { Secret: secret });
  };
  return (
    <FormDialog title="New webhook" action="Create webhook" onSubmit={create}>
      <Field label="URL" name="url" placeholder="https://ops.example.com/tenantry" required />
      <Field
        label="Events"
        name="events"
        placeholder="deployment.failed, backup.failed"
        hint="Leave it empty for all."
      />
    </FormDialog>
  );
}
