/** A connection is a key of one person in one project, to which an app's tokens point. */
import { type RawBuilder, type SelectQueryBuilder, sql } from 'kysely';
import { z } from 'zod';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import type { ApiKey, Project } from '../../shared/catalog/tables/accounts.js';
import { APP_SCOPES, type AppScope } from '../../shared/catalog/tables/apps.js';
import { ApiError } from '../../shared/errors.js';
import { lockOrganization, projectsOf } from '../accounts/organization.js';
import type { Actor } from '../audit/record.js';
import { roleOfAppScopes } from '../auth/app-tokens.js';
import { writeKeyUses } from '../auth/last-used.js';
import { loadPerson, organizationsOf } from '../auth/principal.js';
import { rankCovers, rankInProject, requireRole } from '../auth/ranks.js';
import { auditKey, mintKey } from '../credentials/mint-key.js';
import { isUuid, timestamp } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { type AccountRequest, route } from '../http/route.js';

const KEY_NAME_PREFIX = 'OAuth: ';
const MAX_PER_PERSON = 100;
const IS_CONNECTED = sql<boolean>`oauth_scopes IS NOT NULL AND revoked_at IS NULL AND expires_at > now()`;

const connectionReply = z.object({
  id: z.string().describe("Also its key's"),
  client_name: z.string(),
  scopes: z.array(z.enum(APP_SCOPES)),
  project_id: z.string(),
  user_id: z.string().describe('Who connected it, and as whom it acts'),
  email: z.string(),
  created_at: timestamp,
  last_used_at: timestamp.nullable(),
});

type Connection = ApiKey & { email: string };

/** Its key expires with its newest code or refresh token. */
export async function connect(
  transaction: Catalog,
  request: AccountRequest,
  project: Project,
  app: { name: string; scopes: AppScope[]; expires_at: Date },
): Promise<ApiKey> {
  // Under the lock, a removal either finds this key or has already happened.
  const projects = await lockOrganization(transaction, project.organization_id);
  const person = await loadPerson(transaction, request.principal.person.id);
  if (!person || !rankInProject({ person }, project) || !projects.some(({ id }) => id === project.id)) {
    throw new ApiError('not_found', `You have just lost project ${project.id}; choose another.`);
  }
  const theirs = await selectConnections(transaction).where('created_by', '=', person.id).execute();
  if (theirs.length >= MAX_PER_PERSON) {
    throw new ApiError('forbidden', `You have ${MAX_PER_PERSON} connected apps; disconnect some first.`);
  }
  const { key } = await mintKey(
    transaction,
    request,
    project,
    { person },
    {
      name: KEY_NAME_PREFIX + app.name,
      role: roleOfAppScopes(app.scopes),
      scope_type: 'project',
      oauth_scopes: app.scopes,
      expires_at: app.expires_at,
    },
  );
  return key;
}

export async function disconnect(transaction: Catalog, who: Actor, keyId: string, cause: string): Promise<void> {
  const key = await transaction
    .updateTable('api_keys')
    .set({ revoked_at: sql`now()` })
    .where('id', '=', keyId)
    .where('revoked_at', 'is', null)
    .returningAll()
    .executeTakeFirst();
  if (key) await auditKey(transaction, who, key, 'api_key.revoked', { cause });
}

export const listConnections = route({
  method: 'get',
  path: '/oauth/connections',
  summary: "List connected apps, newest first: your own, and everyone's where you are an admin",
  spansProjects: true,
  query: pageQuery.extend({ project_id: z.string().optional() }),
  reply: pageReply.extend({ connections: z.array(connectionReply) }),
  async handle(request) {
    const { services, query } = request;
    await writeKeyUses(services);
    const visible = selectConnections(services.catalog).where(await visibleTo(request));
    const chosen = query.project_id ? visible.where('project_id', '=', query.project_id) : visible;
    const { rows, page } = await paginate(chosen, query, ['api_keys.created_at', 'api_keys.id'], 'desc');
    return { connections: rows.map(describeConnection), ...page };
  },
});

export const deleteConnection = route({
  method: 'delete',
  path: '/oauth/connections/{id}',
  summary: 'Disconnect an app, ending its tokens and its key. People of any role may disconnect their own',
  role: 'read',
  spansProjects: true,
  reply: connectionReply,
  async handle(request) {
    const { services, principal, caller, params } = request;
    if (principal.key) requireRole(caller.grant.role, 'admin');
    const visible = selectConnections(services.catalog).where(await visibleTo(request));
    const connection = isUuid(params.id) && (await visible.where('api_keys.id', '=', params.id).executeTakeFirst());
    if (!connection) throw new ApiError('not_found', 'There is no such connected app; check the list of them.');
    await services.catalog
      .transaction()
      .execute((transaction) => disconnect(transaction, request, connection.id, 'the app was disconnected'));
    await services.changes.applied();
    return describeConnection(connection);
  },
});

/** Which keys the caller may see as connections. */
async function visibleTo({ services: { catalog }, principal }: AccountRequest): Promise<RawBuilder<boolean>> {
  const projects = (await Promise.all(organizationsOf(principal).map((id) => projectsOf(catalog, id)))).flat();
  const where = (rank: 'admin' | 'viewer'): string[] =>
    projects.filter((project) => rankCovers(rankInProject(principal, project), rank)).map(({ id }) => id);
  return sql`(project_id = ANY(${where('admin')})
    OR project_id = ANY(${where('viewer')}) AND created_by = ${principal.person.id})`;
}

function selectConnections(catalog: Catalog): SelectQueryBuilder<Tables, 'api_keys' | 'users', Connection> {
  const keys = catalog.selectFrom('api_keys').innerJoin('users', 'users.id', 'created_by');
  return keys.selectAll('api_keys').select('email').where(IS_CONNECTED);
}

function describeConnection(key: Connection): z.infer<typeof connectionReply> {
  const client_name = key.name.slice(KEY_NAME_PREFIX.length);
  return connectionReply.parse({ ...key, client_name, scopes: key.oauth_scopes, user_id: key.created_by });
}
