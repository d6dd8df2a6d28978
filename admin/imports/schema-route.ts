import { requireWorkspace } from '../blueprints/workspace-store.js';
import { applySchema } from '../engines/postgres/imports/schema/apply.js';
import { schemaReport } from '../engines/postgres/imports/schema/report.js';
import { schemaSource, stepsOf } from '../engines/postgres/imports/schema/sources.js';
import { route } from '../http/route.js';

export const importSchema = route({
  method: 'post',
  path: '/workspaces/{id}/schema',
  summary: 'Import a schema from JSON, a template, SQL, a URL or a live database',
  reach: 'workspace',
  maxBodyBytes: 32 * 1024 * 1024,
  body: schemaSource,
  reply: schemaReport,
  async handle(request) {
    const { services, params, body } = request;
    const workspace = await requireWorkspace(request, params.id);
    return applySchema(request, workspace, body.source, await stepsOf(services, body));
  },
});
