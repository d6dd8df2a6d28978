import type { Command } from 'commander';
import type { Body } from '../../shared/client/index.js';
import { choice, list, noun, number, verb, withDefault } from '../define.js';
import { fieldsText } from '../terminal/output.js';

export function addWebhookCommands(program: Command): void {
  const webhooks = noun(program, 'webhooks', "URLs that are told of the project's changes and failures");
  verb(webhooks, 'list', {
    about: 'List webhooks',
    examples: ['webhooks list'],
    run: async (session) =>
      session.table(session.api.list('/projects/{id}/webhooks', 'webhooks', { path: await session.project() }), [
        'id',
        'url',
        ['events', ({ events }) => events ?? 'all'],
        'created_at',
      ]),
  });
  verb(webhooks, 'create <url>', {
    about: 'Create a webhook, and show its signing secret',
    examples: ['webhooks create https://ops.example.com/tenantry --event deployment.failed,backup.failed'],
    flags: { event: list('--event <type>', 'Only these; by default all') },
    async run(session, [url], { event }) {
      const body = { url, events: event } as Body<'post', '/projects/{id}/webhooks'>;
      const webhook = await session.api.post('/projects/{id}/webhooks', { path: await session.project(), body });
      session.show(webhook, fieldsText({ id: webhook.id, secret: webhook.secret }));
      session.remark('The secret is shown only this once.');
    },
  });
  verb(webhooks, 'deliveries [id]', {
    about: 'List the latest deliveries of one webhook, or of all',
    examples: ['webhooks deliveries --status pending'],
    flags: {
      status: choice('--status <status>', 'Only these', ['pending', 'delivered', 'failed']),
      limit: withDefault(number('--limit <count>', 'How many'), 50),
    },
    async run(session, [webhook_id], query) {
      const path = await session.project();
      const { deliveries } = await (webhook_id
        ? session.api.get('/projects/{id}/webhooks/{webhook_id}/deliveries', { path: { ...path, webhook_id }, query })
        : session.api.get('/projects/{id}/webhooks/deliveries', { path, query }));
      await session.table(deliveries, ['created_at', 'type', 'status', 'attempts', 'next_attempt_at', 'error']);
    },
  });
  verb(webhooks, 'delete <id>', {
    about: 'Delete a webhook',
    examples: ['webhooks delete 5d0c1f0e-6a53-4c6b-9d1e-0b7a3c2f8e41 --yes'],
    async run(session, [webhook_id]) {
      await session.confirm('This deletes the webhook, with what it has not been sent yet.');
      const path = { ...(await session.project()), webhook_id };
      session.done(
        await session.api.delete('/projects/{id}/webhooks/{webhook_id}', { path }),
        'The webhook is deleted.',
      );
    },
  });
}
