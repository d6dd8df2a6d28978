import { sql } from 'kysely';
import type { Role } from '../../shared/access.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { ApiError } from '../../shared/errors.js';
import { loadPrincipal, RANK_OF_ROLE } from '../auth/principal.js';
import { rankInProject, requireRank } from '../auth/ranks.js';
import type { Caller } from '../http/route.js';

/**
 * Notes that the caller is about to be shown a database's password. It takes turns with changes to the organization's
 * people, so a removal either finds the note, or has already taken the right to see the password.
 */
export function recordShowing(
  catalog: Catalog,
  { actor, userId, keyId }: Caller,
  projectId: string,
  password: { id: string; role: Role },
): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    const project = await transaction
      .selectFrom('projects')
      .innerJoin('organizations', 'organizations.id', 'organization_id')
      .select(['projects.id', 'organization_id', 'env'])
      .where('projects.id', '=', projectId)
      .forShare('organizations')
      .executeTakeFirstOrThrow();
    const principal = userId ? await loadPrincipal(transaction, userId, keyId) : undefined;
    const rank = principal && rankInProject(principal, project);
    if (!rank) throw new ApiError('unauthorized', 'This credential has just lost its access; use a current one.');
    requireRank(rank, RANK_OF_ROLE[password.role], 'Reading this password');
    // A password that a rotation has ended meanwhile needs no note.
    await sql`
      INSERT INTO password_showings SELECT id, ${actor} FROM route_passwords WHERE id = ${password.id} FOR KEY SHARE
      ON CONFLICT DO NOTHING`.execute(transaction);
  });
}
