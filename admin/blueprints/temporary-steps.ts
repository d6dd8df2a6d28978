import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change } from '../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { engineOf } from '../engine.js';

/** The undecided steps that make, fill and drop the temporary objects which `steps` use. */
export async function temporaryStepsFor(catalog: Catalog, workspace: Workspace, steps: Change[]): Promise<Change[]> {
  const clients = [...new Set(steps.flatMap(({ facts }) => facts.client ?? []))];
  if (clients.length === 0) return [];
  const candidates = await catalog
    .selectFrom('workspace_changes')
    .selectAll()
    .where('workspace_id', '=', workspace.id)
    .where('state', '=', 'undecided')
    .where(sql<boolean>`facts->>'client' = ANY(${clients}::text[]) AND facts ? 'temporary'`)
    .execute();
  if (candidates.length === 0) return [];
  const { namesIn } = engineOf(workspace).schema.statements;
  const used = new Set<string>();
  const use = ({ statement, facts }: Change): void => {
    for (const name of [...(namesIn?.(statement) ?? []), ...(facts.innerNames ?? [])])
      used.add(`${facts.client} ${name}`);
  };
  steps.forEach(use);
  const found = new Set<Change>();
  for (let size = -1; found.size > size; ) {
    size = found.size;
    for (const step of candidates) {
      if (found.has(step) || !step.facts.temporary?.some((name) => used.has(`${step.facts.client} ${name}`))) continue;
      found.add(step);
      use(step);
    }
  }
  const given = new Set(steps.map(({ id }) => id));
  return [...found].filter(({ id }) => !given.has(id));
}
