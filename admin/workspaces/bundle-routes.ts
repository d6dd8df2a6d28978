import { z } from 'zod';
import { exportBundle } from '../blueprints/bundle/export.js';
import { bundleFields, parseBundle } from '../blueprints/bundle/format.js';
import { loadBundle } from '../blueprints/bundle/load.js';
import { blueprintState, requireTenantMode } from '../blueprints/state.js';
import { versionName } from '../blueprints/version-name.js';
import { requireWorkspace } from '../blueprints/workspace-store.js';
import { route } from '../http/route.js';
import { requireBlueprint } from './blueprint-routes.js';

export const readBundle = route({
  method: 'get',
  path: '/blueprints/{name}/bundle',
  summary: "Export a blueprint's versions, to keep in git or to load into another workspace",
  reach: 'workspace',
  reply: z.object({ bundle: bundleFields, undeployed_changes: z.number() }),
  async handle(request) {
    const { services } = request;
    const workspace = await requireBlueprint(request);
    const { undeployed_changes } = await blueprintState(services, workspace);
    const snapshot = services.catalog.transaction().setIsolationLevel('repeatable read');
    return {
      bundle: await snapshot.execute((transaction) => exportBundle(transaction, workspace)),
      undeployed_changes,
    };
  },
});

export const loadBundleRoute = route({
  method: 'post',
  path: '/workspaces/{id}/bundle',
  summary: "Give a workspace those of a bundle's versions that it lacks; no tenant is changed",
  reach: 'workspace',
  maxBodyBytes: 32 * 1024 * 1024,
  body: z.object({ bundle: z.record(z.string(), z.unknown()) }),
  reply: z.object({
    blueprint: z.string(),
    version: z.string(),
    undeployed_changes: z.number(),
    /** Those that it lacked. */
    versions: z.array(z.string()),
    warnings: z.array(z.string()),
  }),
  async handle(request) {
    const { services } = request;
    const workspace = requireTenantMode(await requireWorkspace(request, request.params.id));
    const bundle = parseBundle(workspace, request.body.bundle);
    const { loaded, warnings } = await loadBundle(services, request, workspace, bundle);
    const state = await blueprintState(services, workspace);
    const newest = bundle.versions.at(-1)?.version ?? versionName(0);
    if (state.version !== newest)
      warnings.push(`The workspace is at ${state.version}, ahead of the bundle's ${newest}.`);
    for (const { version } of bundle.versions.slice(bundle.versions.length - loaded.length).filter(({ run }) => run)) {
      warnings.push(
        `Version ${version} takes a command: tenantry deploy ${workspace.name} --version ${version} --run '<command>'`,
      );
    }
    return { ...state, versions: loaded.map(versionName), warnings };
  },
});
