/** Requests run beside the job that starts them, so a slow receiver holds none of the node's few places for jobs. */

import { sql } from 'kysely';
import pTimeout from 'p-timeout';
import type { Webhook, WebhookDelivery } from '../../shared/catalog/tables/webhooks.js';
import { ApiError, codeOf } from '../../shared/errors.js';
import { checkedAddresses } from '../imports/address-guard.js';
import { hostOf, requestAt } from '../imports/guarded-request.js';
import { enqueue, type Job, type Sweep } from '../jobs/job.js';
import { nodeState, type Services } from '../services.js';

const REQUESTS_PER_WEBHOOK = 8;
const TIMEOUT_MS = 10_000;
/** An attempt whose node died is made again after this. */
const LOST_AFTER = '15 seconds';
const FIRST_RETRY_SECONDS = 5;
const LONGEST_RETRY_SECONDS = 3_600;
const TRIED_FOR = '1 day';
const KEPT_FOR = '7 days';

type Answer = Pick<WebhookDelivery, 'response_status' | 'error'>;

/** How many senders this node runs, by webhook. */
const senders = nodeState(() => new Map<string, number>());

/** The catalog's function `tell_webhooks` enqueues it too. */
export const sendJob: Job<{ webhookId: string }> = {
  name: 'webhooks.send',
  run: async (services, { webhookId }) => addSender(services, webhookId),
};

export const retryDeliveries: Sweep = {
  name: 'webhooks.retry',
  everyMs: 2_000,
  async run({ catalog }): Promise<void> {
    const { rows } = await sql<{ id: string }>`SELECT id FROM webhooks WHERE EXISTS (SELECT FROM webhook_deliveries
      WHERE webhook_id = webhooks.id AND status = 'pending' AND next_attempt_at <= now())`.execute(catalog);
    for (const { id } of rows) await enqueue(catalog, sendJob, { webhookId: id }, { key: id });
  },
};

export const expireDeliveries: Sweep = {
  name: 'webhooks.expire',
  everyMs: 60_000,
  async run({ catalog }): Promise<void> {
    // One that has never been tried is owed a try, however long Tenantry was down.
    await sql`UPDATE webhook_deliveries SET status = 'failed', next_attempt_at = NULL
      WHERE status = 'pending' AND attempts > 0 AND created_at < now() - ${TRIED_FOR}::interval`.execute(catalog);
    await sql`DELETE FROM webhook_deliveries WHERE created_at < now() - ${KEPT_FOR}::interval
      OR NOT EXISTS (SELECT FROM webhooks WHERE id = webhook_id)`.execute(catalog);
  },
};

function addSender(services: Services, webhookId: string): void {
  const counts = senders(services);
  const count = (change: number): void => {
    counts.set(webhookId, (counts.get(webhookId) ?? 0) + change);
    if (counts.get(webhookId) === 0) counts.delete(webhookId);
  };
  if (counts.get(webhookId) === REQUESTS_PER_WEBHOOK) return;
  count(1);
  sendDue(services, webhookId)
    .catch((error: unknown) => services.log.debug({ err: error }, 'deliveries are left for a retry'))
    .finally(() => count(-1));
}

async function sendDue(services: Services, webhookId: string): Promise<void> {
  const { catalog } = services;
  for (let due = await claim(services, webhookId); due; due = await claim(services, webhookId)) {
    addSender(services, webhookId);
    const answer = await post(services, due);
    const delay = Math.min(FIRST_RETRY_SECONDS * 3 ** (due.attempts - 1), LONGEST_RETRY_SECONDS);
    const next = answer.error
      ? { next_attempt_at: sql<Date>`now() + make_interval(secs => ${delay})` }
      : { status: 'delivered' as const, next_attempt_at: null };
    const delivery = catalog.updateTable('webhook_deliveries').where('id', '=', due.id).where('status', '=', 'pending');
    await delivery.set({ ...answer, ...next }).execute();
  }
}

type Due = WebhookDelivery & Pick<Webhook, 'sealed_url' | 'sealed_secret'>;

async function claim({ catalog }: Services, webhookId: string): Promise<Due | undefined> {
  const { rows } = await sql<Due>`
    UPDATE webhook_deliveries delivery
    SET attempts = attempts + 1, last_attempt_at = now(), next_attempt_at = now() + ${LOST_AFTER}::interval
    FROM webhooks WHERE webhooks.id = ${webhookId} AND delivery.id = (
      SELECT id FROM webhook_deliveries WHERE webhook_id = ${webhookId} AND status = 'pending'
        AND next_attempt_at <= now() ORDER BY next_attempt_at LIMIT 1 FOR UPDATE SKIP LOCKED)
    RETURNING delivery.*, sealed_url, sealed_secret`.execute(catalog);
  return rows[0];
}

/** An error repeats neither the URL nor what the receiver said. */
async function post({ config, vault, signal: stopping }: Services, due: Due): Promise<Answer> {
  const { Webhook: Signer } = await import('standardwebhooks');
  const url = new URL(vault.decrypt(due.sealed_url));
  const body = JSON.stringify({ type: due.type, timestamp: due.created_at, data: due.data });
  const now = new Date();
  const headers = {
    'content-type': 'application/json',
    'webhook-id': due.id,
    'webhook-timestamp': String(Math.floor(now.getTime() / 1000)),
    'webhook-signature': new Signer(vault.decrypt(due.sealed_secret)).sign(due.id, now, body),
  };
  const ended = new AbortController();
  const request = checkedAddresses(hostOf(url), config.webhookAllow, 'webhook').then((addresses) =>
    requestAt(url, addresses, { headers, body, signal: ended.signal }),
  );
  try {
    const response = await pTimeout(request, { milliseconds: TIMEOUT_MS, message: false, signal: stopping });
    if (!response) return { response_status: null, error: `The receiver took over ${TIMEOUT_MS / 1000} seconds.` };
    const { statusCode = 0 } = response.destroy();
    const taken = statusCode >= 200 && statusCode < 300;
    return { response_status: statusCode, error: taken ? null : `The receiver answered ${statusCode}, not 2xx.` };
  } catch (error) {
    const cause = error instanceof ApiError ? error.message : `The receiver could not be reached (${codeOf(error)}).`;
    return { response_status: null, error: cause };
  } finally {
    ended.abort();
  }
}
