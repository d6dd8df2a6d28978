/** Why a version cannot be deployed as asked. */
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { versionName, versionNumber } from '../blueprints/version-name.js';
import { nextVersionNumber, readVersion, releasedVersion } from '../blueprints/versions.js';

type Named = Pick<Workspace, 'id' | 'name'>;

export async function requireNotWithdrawn(catalog: Catalog, { id, name }: Named, number: number): Promise<void> {
  const versions = catalog.selectFrom('blueprint_versions').select('withdrawn_at').where('workspace_id', '=', id);
  if (!(await versions.where('number', '=', number).executeTakeFirst())?.withdrawn_at) return;
  const version = versionName(number);
  throw new ApiError(
    'conflict',
    `Version ${version} of "${name}" is withdrawn. Its changes went back to the workspace's diff; decide them there, and deploy.`,
    { reason: 'version_withdrawn', blueprint: name, version },
  );
}

/**
 * For a deployment without a command. Tenants that only failed or missed a command that others got do not stop it:
 * they are held when their turn comes.
 */
export async function requireNoCommand(
  catalog: Catalog,
  workspace: Named,
  version: number,
  chosen: string[] | undefined,
): Promise<void> {
  const released = await releasedVersion(catalog, workspace.id);
  const { rows } = await sql<{ number: number }>`
    SELECT number FROM blueprint_versions needed
    WHERE workspace_id = ${workspace.id} AND run AND withdrawn_at IS NULL AND number <= ${version}
      AND (number = ${version} OR number > ${released} OR ${chosen !== undefined})
      AND EXISTS (
        SELECT FROM tenant_databases used JOIN tenants ON tenants.id = tenant_id
        WHERE used.workspace_id = needed.workspace_id AND used.version < number
          AND CASE WHEN ${chosen === undefined} THEN status = 'ready' AND NOT version_held
            ELSE name = ANY(${chosen ?? []}::text[]) END)
    ORDER BY number LIMIT 1`.execute(catalog);
  if (rows[0]) throw needsRun(workspace.name, rows[0].number);
}

export function needsRun(blueprint: string, number: number, fields: { job_id?: string } = {}): ApiError {
  const version = versionName(number);
  const command = fields.job_id ? `deployments retry ${fields.job_id}` : `deploy ${blueprint}`;
  return new ApiError(
    'conflict',
    `Version ${version} of "${blueprint}" takes a command on each tenant, which only the command line can run: ` +
      `tenantry ${command} --run '<command>'`,
    { reason: 'needs_run', blueprint, version, ...fields },
  );
}

/** The number of a version that was sealed, withdrawn or not. */
export async function requireVersion(catalog: Catalog, workspace: Named, name: string): Promise<number> {
  const number = versionNumber(name);
  if (number !== undefined && number < (await nextVersionNumber(catalog, workspace.id))) return number;
  const newest = versionName((await readVersion(catalog, workspace.id)).number);
  throw new ApiError('not_found', `Blueprint "${workspace.name}" has no version "${name}"; its newest is ${newest}.`, {
    reason: 'no_such_version',
    blueprint: workspace.name,
  });
}
