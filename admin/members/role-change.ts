import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import { type Role, weakerRole } from '../../shared/access.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ApiKey, Project } from '../../shared/catalog/tables/accounts.js';
import type { DataToken } from '../../shared/catalog/tables/queries.js';
import { ApiError } from '../../shared/errors.js';
import type { LockedOrganization } from '../accounts/organization.js';
import { actorOf, audit } from '../audit/record.js';
import { loadPerson, type Person, ROLE_OF_RANK } from '../auth/principal.js';
import { projectsReachedBy, rankInProject } from '../auth/ranks.js';
import { holdingsOfUser, hostOfWebhook } from '../credentials/holdings.js';
import { auditKey } from '../credentials/mint-key.js';
import { scopesWithin } from '../credentials/token-scopes.js';
import type { AccountRequest } from '../http/route.js';

const cause = "its creator's rights changed";
const revoked = { revoked_at: sql<Date>`now()` };

/**
 * What must follow any change to a user's membership or team roles, in the same transaction: their keys and tokens
 * follow them down and up again. Kept ones do not, but a removal ends even those, and their webhooks, unless it has
 * `spared` them.
 */
export async function settleRoleChange(
  request: AccountRequest,
  { transaction, projects, project: { organization_id } }: LockedOrganization,
  userId: string,
  spared: ReadonlySet<string> = new Set(),
): Promise<void> {
  await requireOwners(transaction, organization_id);
  const person = await loadPerson(transaction, userId);
  const removed = !person?.memberships.has(organization_id);
  const follows = ({ id, kept }: ApiKey | DataToken): boolean => (removed ? !spared.has(id) : !kept);
  const { keys, tokens, webhooks } = await holdingsOfUser(transaction, projects, userId);
  for (const webhook of webhooks.filter(({ id }) => removed && !spared.has(id))) {
    await transaction.deleteFrom('webhooks').where('id', '=', webhook.id).execute();
    const details = { host: hostOfWebhook(request.services.vault, webhook), events: webhook.events, cause };
    await audit(transaction, { ...actorOf(request), projectId: webhook.project_id }, 'webhook.deleted', details);
  }
  for (const key of keys.filter(follows)) await settleKey(transaction, request, key, roleAcross(person, key, projects));
  for (const project of projects) {
    for (const token of tokens.filter((one) => one.project_id === project.id && follows(one))) {
      await settleToken(transaction, request, token, roleIn(person, project));
    }
  }
}

export function roleIn(person: Person | undefined, project: Project): Role | undefined {
  const rank = person && rankInProject({ person }, project);
  return rank && ROLE_OF_RANK[rank];
}

/** A key has one role, also on the wire: at most the least that its creator has anywhere that it reaches. */
export function roleAcross(creator: Person | undefined, key: ApiKey, projects: Project[]): Role | undefined {
  const membership = creator?.memberships.get(key.organization_id);
  if (!creator || !membership) return undefined;
  const ranks = projectsReachedBy(key, projects).map(({ id }) => creator.teamRoles.get(id) ?? membership);
  if (key.scope_type === 'organization') ranks.push(membership);
  return ranks.reduce<Role>((role, rank) => weakerRole(role, ROLE_OF_RANK[rank]), 'admin');
}

async function settleKey(
  transaction: Catalog,
  request: AccountRequest,
  key: ApiKey,
  most: Role | undefined,
): Promise<void> {
  const minted = key.lowered_from ?? key.role;
  const role = most && weakerRole(minted, most);
  if (role === key.role) return;
  const change = role ? { role, lowered_from: role === minted ? null : minted } : revoked;
  await transaction.updateTable('api_keys').set(change).where('id', '=', key.id).execute();
  const details = { role, previous: { role: key.role }, cause };
  await auditKey(transaction, request, key, role ? 'api_key.role_changed' : 'api_key.revoked', details);
}

async function settleToken(
  transaction: Catalog,
  request: AccountRequest,
  token: DataToken,
  most: Role | undefined,
): Promise<void> {
  const minted = token.lowered_from ?? token.scopes;
  const scopes = most && scopesWithin(minted, most);
  if (isDeepStrictEqual(scopes, token.scopes)) return;
  const change = scopes ? { scopes, lowered_from: isDeepStrictEqual(scopes, minted) ? null : minted } : revoked;
  await transaction.updateTable('data_tokens').set(change).where('id', '=', token.id).execute();
  const details = { token_id: token.id, name: token.name, scopes, previous: { scopes: token.scopes }, cause };
  const event = scopes ? 'data_api.token.scopes_changed' : 'data_api.token.revoked';
  await audit(transaction, { ...actorOf(request), projectId: token.project_id }, event, details);
}

/** The organization keeps an owner, and so does each project, overrides counted. */
async function requireOwners(transaction: Catalog, organizationId: string): Promise<void> {
  const { rows } = await sql<{ place: string }>`
    SELECT 'the organization' AS place
    WHERE NOT EXISTS (SELECT FROM memberships WHERE organization_id = ${organizationId} AND role = 'owner')
    UNION ALL
    SELECT 'project ' || p.id FROM projects p
    WHERE p.organization_id = ${organizationId} AND p.deleted_at IS NULL AND NOT EXISTS (
      SELECT FROM memberships m LEFT JOIN team_roles t ON t.user_id = m.user_id AND t.project_id = p.id
      WHERE m.organization_id = p.organization_id AND coalesce(t.role, m.role) = 'owner')`.execute(transaction);
  if (!rows[0]) return;
  const message = `This would leave ${rows[0].place} without an owner; make someone else an owner first.`;
  throw new ApiError('conflict', message, { reason: 'last_owner' });
}
