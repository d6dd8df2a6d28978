import { isDeepStrictEqual } from 'node:util';
import ipaddr from 'ipaddr.js';
import { z } from 'zod';
import { normalizeCidr } from '../../shared/addresses.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { changeAsAdminOf, type LockedOrganization } from '../accounts/organization.js';
import { audit, withPrevious } from '../audit/record.js';
import { planOf } from '../auth/plans.js';
import { rankInOrganization, rankInProject, requireRank } from '../auth/ranks.js';
import { timeInput } from '../http/fields.js';
import { invalidInput } from '../http/input.js';
import { route } from '../http/route.js';
import { requireUnchanged, timeAfter } from '../http/unchanged.js';
import { describeProject, projectReply } from './describe.js';
import { projectChanges, requireQuotaWithin } from './fields.js';
import { demoteDefault } from './insert.js';
import { requireFreeSlug } from './names.js';

type Changes = z.infer<typeof projectChanges>;

export const updateProject = route({
  method: 'patch',
  path: '/projects/{id}',
  summary: 'Change a project, or make it the default',
  body: projectChanges.extend({
    expected_updated_at: timeInput.optional().describe('A 409 unless this is still its updated_at'),
    dry_run: z.boolean().optional().describe('Answer with what would be stored, and store nothing'),
  }),
  reply: projectReply.extend({ warnings: z.array(z.string()) }),
  async handle(request) {
    const { expected_updated_at, dry_run, ...fields } = request.body;
    const updated = await changeAsAdminOf('project', request, async (organization) => {
      const { transaction, project } = organization;
      requireUnchanged('this project', project.updated_at, expected_updated_at);
      const differing = Object.entries(fields).filter(
        ([field, value]) => !isDeepStrictEqual(value, project[field as keyof Project]),
      );
      const changes: Changes = Object.fromEntries(differing);
      await checkChanges(organization, changes);
      if (dry_run || differing.length === 0) return { ...project, ...changes };
      if (changes.is_default) await demoteDefault(transaction, request, project.organization_id);
      await audit(transaction, request, 'project.updated', withPrevious(changes, project));
      const update = transaction.updateTable('projects').set({ ...changes, updated_at: timeAfter(project.updated_at) });
      return update.where('id', '=', project.id).returningAll().executeTakeFirstOrThrow();
    });
    const warnings = fields.allowed_cidrs || fields.network_mode ? networkWarnings(updated, request.bodyText) : [];
    return { ...(await describeProject(request.services.catalog, updated)), warnings };
  },
});

async function checkChanges(
  { transaction, principal, project, projects }: LockedOrganization,
  changes: Changes,
): Promise<void> {
  const field = (['app_key', 'env'] as const).find((fixed) => fixed in changes);
  if (field) throw invalidInput({ path: [field], message: 'never changes; create another project instead' });
  if (changes.is_default === false) {
    const message = 'One project is always the default; make another the default instead.';
    throw new ApiError('bad_request', message, { reason: 'default_required' });
  }
  // It redirects every organization key and login that names no project.
  if (changes.is_default) {
    requireRank(
      rankInOrganization(principal, project.organization_id),
      'admin',
      "Choosing the organization's default project",
    );
  }
  if (changes.name || changes.slug) requireRank(rankInProject(principal, project), 'owner', 'Renaming a project');
  if (changes.slug) requireFreeSlug(changes.slug, projects);
  if (changes.storage_quota_gib) requireQuotaWithin(await planOf(transaction, project.id), changes.storage_quota_gib);
}

/** What may surprise someone who has set these rules. Only the validated request's own text has the blocks as typed. */
function networkWarnings({ network_mode, allowed_cidrs }: Project, bodyText: string): string[] {
  const typed: string[] = JSON.parse(bodyText).allowed_cidrs ?? [];
  const warnings = typed.flatMap((block) => blockWarning(block.trim()) ?? []);
  if (allowed_cidrs.length === 0 && network_mode !== 'public_all') {
    const ports = network_mode === 'restricted' ? 'either port' : 'the direct port';
    warnings.push(
      `No address is listed, so no client can connect on ${ports}, and those that are connected are cut off.`,
    );
  }
  return warnings;
}

function blockWarning(typed: string): string | undefined {
  const stored = normalizeCidr(typed) as string;
  const [network, bits] = ipaddr.parseCIDR(stored);
  const family = network.kind() === 'ipv4' ? ipaddr.IPv4 : ipaddr.IPv6;
  const last = family.broadcastAddressFromCIDR(stored);
  if (ipaddr.process(typed.replace(/\/.*/, '')).toString() !== network.toString()) {
    return `${typed} is stored as ${stored}, which admits every address from ${network} to ${last}.`;
  }
  return bits === 0 ? `${stored} admits every ${family === ipaddr.IPv4 ? 'IPv4' : 'IPv6'} address.` : undefined;
}
