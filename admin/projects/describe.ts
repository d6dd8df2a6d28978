import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { DESCRIPTORS } from '../../shared/engines/index.js';
import { memberReply } from '../accounts/fields.js';
import { organizationName } from '../accounts/organization.js';
import { timestamp } from '../http/fields.js';
import { ENVIRONMENTS, NETWORK_MODES, STATUSES } from './fields.js';

export const projectReply = z.object({
  project_id: z.string(),
  organization_id: z.string(),
  organization_name: z.string(),
  name: z.string(),
  slug: z.string(),
  app_key: z.string(),
  env: z.enum(ENVIRONMENTS),
  is_default: z.boolean(),
  status: z.enum(STATUSES),
  last_error: z.string().optional(),
  plan: z.string(),
  team: z.array(memberReply.omit({ created_at: true })).describe('The members whose role is overridden here'),
  tags: z.record(z.string(), z.string()),
  default_lifespan: z.string(),
  max_branches: z.int(),
  storage_quota_gib: z.number(),
  network_mode: z.enum(NETWORK_MODES),
  allowed_cidrs: z.array(z.string()),
  workspaces: z.int(),
  tenants: z.int(),
  branch_count: z.int(),
  api_key_count: z.int(),
  storage_used_gib: z.number().describe('All branches together, as storage_quota_gib counts'),
  database_types: z.array(z.string()),
  last_activity_at: timestamp,
  created_by: z.string().nullable(),
  created_at: timestamp,
  updated_at: timestamp,
  deleted_at: timestamp.nullable(),
});

type ProjectReply = z.infer<typeof projectReply>;

export async function describeProjects(catalog: Catalog, projects: Project[]): Promise<ProjectReply[]> {
  const { rows: figures } = await sql<Partial<ProjectReply> & { engines: string[] }>`
    SELECT p.id AS project_id, b.*, k.api_key_count, ${organizationName('p.organization_id')} AS organization_name,
      (SELECT count(*) FROM workspaces WHERE project_id = p.id) AS workspaces,
      ARRAY(SELECT engine FROM workspaces WHERE project_id = p.id
        UNION SELECT engine FROM branches WHERE project_id = p.id) AS engines,
      (SELECT count(*) FROM tenants WHERE project_id = p.id AND status <> 'deleted') AS tenants,
      (SELECT coalesce(json_agg(json_build_object('user_id', user_id, 'email', email, 'role', role) ORDER BY email), '[]')
        FROM team_roles JOIN users ON users.id = user_id WHERE project_id = p.id) AS team,
      greatest(p.created_at, k.last_used_at,
        (SELECT created_at FROM audit_events WHERE project_id = p.id ORDER BY id DESC LIMIT 1)) AS last_activity_at
    FROM unnest(${projects.map(({ id }) => id)}::text[]) WITH ORDINALITY AS wanted (id, place)
    JOIN projects p USING (id),
    LATERAL (SELECT count(*) AS branch_count, coalesce(sum(storage_bytes), 0)::float8 / 2 ^ 30 AS storage_used_gib
      FROM branches WHERE project_id = p.id) b,
    LATERAL (SELECT max(last_used_at) AS last_used_at,
        count(*) FILTER (WHERE revoked_at IS NULL AND (expires_at IS NULL OR expires_at > now())) AS api_key_count
      FROM api_keys WHERE project_id = p.id) k
    ORDER BY place`.execute(catalog);
  return projects.map((project, index) => {
    const own = figures[index];
    const database_types = DESCRIPTORS.filter(({ name }) => own?.engines.includes(name)).map(
      ({ database }) => database,
    );
    return projectReply.parse({ ...project, ...own, database_types, last_error: project.last_error ?? undefined });
  });
}

export async function describeProject(catalog: Catalog, project: Project): Promise<ProjectReply> {
  return projectReply.parse((await describeProjects(catalog, [project]))[0]);
}
