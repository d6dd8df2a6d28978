import { RateLimiterMemory } from 'rate-limiter-flexible';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Plan, Project } from '../../shared/catalog/tables/accounts.js';
import { plural } from '../../shared/client/plural.js';
import { rateLimited } from '../../shared/errors.js';
import { nodeState, type Services } from '../services.js';
import { catalogCache } from './catalog-cache.js';

export function planOf(catalog: Catalog, projectId: string): Promise<Plan> {
  const plans = catalog.selectFrom('plans').innerJoin('projects', 'projects.plan', 'plans.name').selectAll('plans');
  return plans.where('projects.id', '=', projectId).executeTakeFirstOrThrow();
}

export const cachedPlan = catalogCache('plan', (catalog, name) =>
  catalog.selectFrom('plans').selectAll().where('name', '=', name).executeTakeFirst(),
);

// It only counts: the limit differs from project to project.
const requestCounter = nodeState(() => new RateLimiterMemory({ points: Number.MAX_SAFE_INTEGER, duration: 60 }));

/** Counts a request against the project's plan, on this node, and throws the 429. */
export async function countRequest(services: Services, project: Pick<Project, 'id' | 'plan'>): Promise<void> {
  const limit = (await cachedPlan(services, project.plan))?.requests_per_minute;
  if (!limit) return;
  const { consumedPoints, msBeforeNext } = await requestCounter(services).consume(project.id);
  if (consumedPoints > limit)
    throw rateLimited(`This project's plan allows ${plural(limit, 'request')} a minute`, msBeforeNext);
}
