import { sql } from 'kysely';
import { catalogGauge } from '../jobs/catalog-gauge.js';
import type { Subject } from '../subject.js';
import { webhookRoutes } from './routes.js';
import { expireDeliveries, retryDeliveries, sendJob } from './send.js';

export const webhooks: Subject = {
  name: 'Webhooks',
  routes: webhookRoutes,
  jobs: [sendJob],
  sweeps: [retryDeliveries, expireDeliveries],
  async start(services): Promise<void> {
    const overdue = sql<{ value: number }>`SELECT count(*) AS value FROM webhook_deliveries
      WHERE status = 'pending' AND created_at < now() - interval '1 hour'`;
    catalogGauge(
      services,
      'tenantry_webhooks_overdue',
      'Events that a receiver has not taken for an hour',
      overdue,
      [],
    );
  },
};
