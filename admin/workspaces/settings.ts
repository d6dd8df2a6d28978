import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { withDefaults } from '../../shared/catalog/route-settings.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { audit, withPrevious } from '../audit/record.js';
import {
  onlySettings,
  requireMeaning,
  sameSettings,
  settingsFields,
  shownSettings,
  showSettings,
} from '../blueprints/settings.js';
import { readVersion } from '../blueprints/versions.js';
import { requireWorkspace, workspaceSettings } from '../blueprints/workspace-store.js';
import { engineOf } from '../engine.js';
import { route } from '../http/route.js';

const settingsReply = z.object({
  settings: shownSettings,
  available_fields: z.array(z.string()),
  pending_deploy: z.boolean(),
});

export const readSettings = route({
  method: 'get',
  path: '/workspaces/{id}/settings',
  summary: "Read a workspace's settings",
  reach: 'workspace',
  reply: settingsReply,
  async handle(request) {
    return describeSettings(request.services.catalog, await requireWorkspace(request, request.params.id));
  },
});

export const changeSettings = route({
  method: 'post',
  path: '/workspaces/{id}/settings',
  summary: "Change some of a workspace's settings; tenants get them with the next version",
  reach: 'workspace',
  body: onlySettings(settingsFields.partial().shape),
  reply: settingsReply,
  async handle(request) {
    const workspace = await requireWorkspace(request, request.params.id);
    requireMeaning(Object.keys(request.body), [workspace]);
    return request.services.catalog.transaction().execute(async (transaction) => {
      const before = withDefaults(await workspaceSettings(transaction, workspace.id));
      await transaction
        .updateTable('routes')
        .set({ settings: sql`settings || ${request.body}::jsonb` })
        .where('id', '=', workspace.route_id)
        .execute();
      await transaction
        .updateTable('withdrawals')
        .set({
          undecided_settings: sql`ARRAY(SELECT unnest(undecided_settings) EXCEPT SELECT unnest(${Object.keys(request.body)}::text[]))`,
        })
        .where('workspace_id', '=', workspace.id)
        .execute();
      await audit(transaction, request, 'workspace.settings.updated', {
        name: workspace.name,
        ...withPrevious(request.body, before),
      });
      return describeSettings(transaction, workspace);
    });
  },
});

async function describeSettings(
  catalog: Catalog,
  { id, mode, engine }: Workspace,
): Promise<z.infer<typeof settingsReply>> {
  const settings = await workspaceSettings(catalog, id);
  const pending_deploy = mode === 'tenant' && !sameSettings(settings, (await readVersion(catalog, id)).settings);
  return {
    settings: showSettings({ engine }, settings),
    available_fields: engineOf({ engine }).descriptor.settings,
    pending_deploy,
  };
}
