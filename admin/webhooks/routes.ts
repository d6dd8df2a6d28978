import { randomBytes } from 'node:crypto';
import { z } from 'zod';
import type { Webhook } from '../../shared/catalog/tables/webhooks.js';
import { ApiError } from '../../shared/errors.js';
import { changeAsAdminOf } from '../accounts/organization.js';
import { EVENT_TYPES } from '../audit/events.js';
import { audit } from '../audit/record.js';
import { isUuid, timestamp, word } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { type ProjectRequest, route } from '../http/route.js';
import { checkedAddresses } from '../imports/address-guard.js';
import { hostOf } from '../imports/guarded-request.js';
import type { Services } from '../services.js';

const MAX_WEBHOOKS = 20;
const STATUSES = ['pending', 'delivered', 'failed'] as const;

const webhookReply = z.object({
  id: z.string(),
  url: z.string().describe('Without its password'),
  events: z.array(z.string()).nullable().describe('Null for all but Data API calls'),
  created_by: z.string(),
  created_at: timestamp,
});

const deliveryReply = z.object({
  id: z.string().describe('The webhook-id header, which is the same at each attempt'),
  webhook_id: z.string(),
  type: z.string(),
  data: z.record(z.string(), z.unknown()),
  status: z.enum(STATUSES),
  attempts: z.number(),
  response_status: z.number().nullable(),
  error: z.string().nullable().describe('Of the last attempt'),
  created_at: timestamp,
  last_attempt_at: timestamp.nullable(),
  next_attempt_at: timestamp.nullable(),
});

const createWebhook = route({
  method: 'post',
  path: '/projects/{id}/webhooks',
  summary: "Have a URL told of a project's events",
  status: 201,
  body: z.object({
    url: z.url({ protocol: /^https?$/, error: 'must be an http or https URL' }).max(2000),
    events: z.array(word(EVENT_TYPES)).min(1, 'must name an event; leave it out for all').max(200).nullish(),
  }),
  reply: webhookReply.extend({ secret: z.string().describe('Signs each request. It is shown only this once') }),
  async handle(request) {
    const { services, body, caller } = request;
    const url = new URL(body.url);
    await checkedAddresses(hostOf(url), services.config.webhookAllow, 'webhook');
    const secret = `whsec_${randomBytes(32).toString('base64')}`;
    return changeAsAdminOf('project', request, async ({ transaction, project }) => {
      const others = await transaction
        .selectFrom('webhooks')
        .select('id')
        .where('project_id', '=', project.id)
        .execute();
      if (others.length >= MAX_WEBHOOKS) {
        throw new ApiError('conflict', `A project may have ${MAX_WEBHOOKS} webhooks; delete one first.`);
      }
      const events = body.events ? [...new Set(body.events)] : null;
      // First, so that it is not told of itself before its maker has the secret.
      await audit(transaction, request, 'webhook.created', { host: url.host, events });
      const sealed = { sealed_url: services.vault.encrypt(url.href), sealed_secret: services.vault.encrypt(secret) };
      const webhook = await transaction
        .insertInto('webhooks')
        .values({ project_id: project.id, events, created_by: caller.actor, ...sealed })
        .returningAll()
        .executeTakeFirstOrThrow();
      return { ...describe(services, webhook), secret };
    });
  },
});

const listWebhooks = route({
  method: 'get',
  path: '/projects/{id}/webhooks',
  summary: "List a project's webhooks",
  // A URL may hold its receiver's token.
  role: 'admin',
  query: pageQuery,
  reply: pageReply.extend({ webhooks: z.array(webhookReply) }),
  async handle({ services, project, query }) {
    const webhooks = services.catalog.selectFrom('webhooks').selectAll().where('project_id', '=', project.id);
    const { rows, page } = await paginate(webhooks, query, ['created_at', 'id']);
    return { webhooks: rows.map((webhook) => describe(services, webhook)), ...page };
  },
});

const deleteWebhook = route({
  method: 'delete',
  path: '/projects/{id}/webhooks/{webhook_id}',
  summary: 'Delete a webhook, with what it has not been sent yet',
  reply: webhookReply,
  async handle(request) {
    const webhook = describe(request.services, await requireWebhook(request, request.params.webhook_id));
    await request.services.catalog.transaction().execute(async (transaction) => {
      await transaction.deleteFrom('webhooks').where('id', '=', webhook.id).execute();
      await audit(transaction, request, 'webhook.deleted', { host: new URL(webhook.url).host, events: webhook.events });
    });
    return webhook;
  },
});

const deliveriesQuery = pageQuery.extend({ status: word(STATUSES).optional() });
const deliveriesReply = pageReply.extend({ deliveries: z.array(deliveryReply) });

const listAllDeliveries = route({
  method: 'get',
  path: '/projects/{id}/webhooks/deliveries',
  summary: "List the deliveries of all of a project's webhooks, newest first",
  role: 'admin',
  query: deliveriesQuery,
  reply: deliveriesReply,
  handle: (request) => deliveriesOf(request),
});

const listDeliveries = route({
  method: 'get',
  path: '/projects/{id}/webhooks/{webhook_id}/deliveries',
  summary: "List a webhook's deliveries, newest first",
  role: 'admin',
  query: deliveriesQuery,
  reply: deliveriesReply,
  handle: async (request) => deliveriesOf(request, (await requireWebhook(request, request.params.webhook_id)).id),
});

async function deliveriesOf(
  { services: { catalog }, project, query }: ProjectRequest<unknown, z.infer<typeof deliveriesQuery>>,
  webhook_id?: string,
): Promise<z.infer<typeof deliveriesReply>> {
  const deliveries = catalog
    .selectFrom('webhook_deliveries')
    .selectAll()
    .where('webhook_id', 'in', catalog.selectFrom('webhooks').select('id').where('project_id', '=', project.id))
    .where((eb) => eb.and({ webhook_id, status: query.status }));
  const { rows, page } = await paginate(deliveries, query, ['created_at', 'id'], 'desc');
  return { deliveries: rows, ...page };
}

async function requireWebhook({ services, project }: ProjectRequest, id: string): Promise<Webhook> {
  const webhooks = services.catalog.selectFrom('webhooks').selectAll().where('project_id', '=', project.id);
  const webhook = isUuid(id) && (await webhooks.where('id', '=', id).executeTakeFirst());
  if (webhook) return webhook;
  throw new ApiError('not_found', 'This project has no such webhook; list its webhooks for their ids.');
}

function describe({ vault }: Services, webhook: Webhook): z.infer<typeof webhookReply> {
  const { id, events, created_by, created_at } = webhook;
  const url = Object.assign(new URL(vault.decrypt(webhook.sealed_url)), { password: '' }).href;
  return { id, url, events, created_by, created_at };
}

export const webhookRoutes = [createWebhook, listWebhooks, deleteWebhook, listAllDeliveries, listDeliveries];
