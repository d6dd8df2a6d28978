/** What a removal or a lower role does about all that the person holds. */
import { sql } from 'kysely';
import { z } from 'zod';
import { type Role, roleCovers } from '../../shared/access.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import type { LockedOrganization } from '../accounts/organization.js';
import { audit } from '../audit/record.js';
import { loadPerson, RANK_OF_ROLE } from '../auth/principal.js';
import { projectsReachedBy, rankInProject, requireRank, requireRankEverywhere } from '../auth/ranks.js';
import { describeHoldings, type Holdings, holdingsOfUser } from '../credentials/holdings.js';
import {
  type endedReply,
  type RotatingOrganization,
  replacePasswords,
  rotationQuery,
} from '../credentials/replace-passwords.js';
import { graceSeconds } from '../credentials/route-passwords.js';
import { roleOfScopes } from '../credentials/token-scopes.js';
import type { AccountRequest } from '../http/route.js';
import { roleAcross, roleIn, settleRoleChange } from './role-change.js';

const MAX_KEPT = 1000;

export const endingQuery = rotationQuery.extend({
  keep: z.string().optional().describe('Ids of their keys, tokens and webhooks to spare, with commas between'),
});

/** A route that has a body takes the same choices there. */
export const endingBody = z
  .object({ rotate: z.boolean(), grace_seconds: graceSeconds, keep: z.array(z.string().max(100)).max(MAX_KEPT) })
  .partial();

type EndingRequest = AccountRequest<unknown, z.infer<typeof endingQuery>>;

/** Follows a change to the user's roles, in its transaction. `changed` are the projects that the change is about. */
export async function endAccess(
  request: EndingRequest,
  organization: RotatingOrganization,
  userId: string,
  changed: Project[],
  body: z.infer<typeof endingBody> = {},
): Promise<z.infer<typeof endedReply>> {
  const { transaction, projects } = organization;
  const keep = [...(request.http.req.queries('keep') ?? []), ...(body.keep ?? [])].flatMap((ids) => ids.split(','));
  const spared = new Set(keep.flatMap((id) => id.trim().toLowerCase() || []));
  await keepCredentials(request, organization, userId, spared);
  await settleRoleChange(request, organization, userId, spared);

  const person = await loadPerson(transaction, userId);
  const roles = new Map(changed.map((project) => [project.id, roleIn(person, project)]));
  const exceeds = (role: Role, held: Role | undefined): boolean => !held || !roleCovers(held, role);
  const beyondRights = async (): Promise<Holdings> => {
    const { keys, tokens, webhooks, passwords } = await holdingsOfUser(transaction, projects, userId);
    const beyond = (role: Role, projectId: string): boolean =>
      roles.has(projectId) && exceeds(role, roles.get(projectId));
    return {
      keys: keys.filter((key) => exceeds(key.role, roleAcross(person, key, projects))),
      tokens: tokens.filter(({ scopes, project_id }) => beyond(roleOfScopes(scopes), project_id)),
      webhooks: webhooks.filter(({ project_id }) => beyond('admin', project_id)),
      passwords: passwords.filter(({ role, project_id }) => beyond(role, project_id)),
    };
  };
  const held = await beyondRights();
  const rotation = { ...request.query, ...body };
  const rotated = await replacePasswords(request, organization, held.passwords, rotation);
  const left = rotation.rotate ? await beyondRights() : held;
  return { rotated, still_valid: describeHoldings(request.services.vault, left, projects) };
}

/** To keep a key, token or webhook is to grant it anew, so the caller must be able to make its like. */
async function keepCredentials(
  request: EndingRequest,
  { transaction, principal, projects }: LockedOrganization,
  userId: string,
  ids: Set<string>,
): Promise<void> {
  if (ids.size === 0) return;
  const { keys, tokens, webhooks } = await holdingsOfUser(transaction, projects, userId);
  for (const id of ids) {
    const key = keys.find((one) => one.id === id);
    const credential = key ?? tokens.find((one) => one.id === id);
    const project_id = (credential ?? webhooks.find((one) => one.id === id))?.project_id;
    const project = projects.find((one) => one.id === project_id);
    if (!project) {
      const message = `They have no active key, token or webhook ${JSON.stringify(id.slice(0, 100))} to keep; look at their access again.`;
      throw new ApiError('bad_request', message, { reason: 'not_theirs', id: id.slice(0, 100) });
    }
    const place = `${project.env} project ${project.name}`;
    requireRank(
      rankInProject(principal, project),
      'admin',
      `Keeping ${credential ? `"${credential.name}"` : 'a webhook'} in ${place}`,
    );
    if (!credential) continue;
    const { name, expires_at } = credential;
    if (key?.oauth_scopes) {
      throw new ApiError('bad_request', `"${name}" is a connected app, which acts as its person and cannot be kept.`);
    }
    if (key?.scope_type === 'organization') {
      requireRankEverywhere(principal, key.organization_id, projectsReachedBy(key, projects), RANK_OF_ROLE[key.role]);
    }
    const end = principal.key?.expires_at;
    if (end && !(expires_at && expires_at <= end)) {
      const message = `"${name}" would outlive the key that asks to keep it; log in to keep it.`;
      throw new ApiError('forbidden', message, { reason: 'outlives_caller', expires_at: end });
    }
    await sql`UPDATE ${sql.table(key ? 'api_keys' : 'data_tokens')} SET kept = true, lowered_from = NULL WHERE id = ${id}`.execute(
      transaction,
    );
    const details = key ? { id, name } : { token_id: id, name };
    await audit(transaction, { ...request, project }, key ? 'api_key.kept' : 'data_api.token.kept', details);
  }
}
