import type { Generated, Selectable } from 'kysely';
import type { Identified } from './core.js';

interface WebhooksTable extends Identified {
  project_id: string;
  /** Many receivers take a token in the URL. */
  sealed_url: string;
  sealed_secret: string;
  /** Null for all but Data API calls. */
  events: string[] | null;
  created_by: string;
}

/** The catalog's function `tell_webhooks` writes these, each with a job, in the transaction of the event. */
interface WebhookDeliveriesTable extends Identified {
  webhook_id: string;
  type: string;
  data: Record<string, unknown>;
  status: Generated<'pending' | 'delivered' | 'failed'>;
  attempts: Generated<number>;
  /** During an attempt, when it counts as lost. */
  next_attempt_at: Date | null;
  last_attempt_at: Date | null;
  response_status: number | null;
  error: string | null;
}

export interface WebhookTables {
  webhooks: WebhooksTable;
  webhook_deliveries: WebhookDeliveriesTable;
}

export type Webhook = Selectable<WebhooksTable>;
export type WebhookDelivery = Selectable<WebhookDeliveriesTable>;
