import { z } from 'zod';
import { routeName } from '../../shared/catalog/names.js';
import { withDefaults } from '../../shared/catalog/route-settings.js';
import { ApiError } from '../../shared/errors.js';
import { memberOf } from '../../shared/raw-json.js';
import { audit } from '../audit/record.js';
import { type RoutedWorkspace, requireWorkspace, workspaceSettings } from '../blueprints/workspace-store.js';
import {
  type JsonSchemaSource,
  type SchemaReport,
  type SchemaSource,
  type SourceLogin,
  schemaReport,
} from '../engine/imports.js';
import { word } from '../http/fields.js';
import { validate } from '../http/input.js';
import { type ProjectRequest, route } from '../http/route.js';
import { databaseOfRoute } from '../servers/store.js';
import { fetchDocument } from './fetch-document.js';
import { connectionField, importsOf, readLogin } from './source.js';
import { tablesField } from './table-fields.js';

const schemaBody = z.object({
  source: word(['json', 'template', 'database', 'url', 'sql']),
  tables: tablesField.optional(),
  collections: z
    .array(z.record(z.string(), z.unknown()))
    .optional()
    .describe('On MongoDB: each has name, and may have validator, options and indexes'),
  template: word(['ecommerce', 'saas', 'blog', 'fintech']).optional(),
  connection: connectionField.optional(),
  connection_string: connectionField.optional(),
  url: z.string().trim().max(8192).optional(),
  sql: z.string().optional().describe("A script; on MongoDB in mongosh's syntax"),
});

export const importSchema = route({
  method: 'post',
  path: '/workspaces/{id}/schema',
  summary: 'Import a schema from JSON, a template, SQL, a URL or a live database',
  reach: 'workspace',
  maxBodyBytes: 32 * 1024 * 1024,
  body: schemaBody,
  reply: schemaReport,
  async handle(request) {
    const workspace = await requireWorkspace(request, request.params.id);
    return applySchema(request, workspace, request.body.source, await sourceOf(request, workspace));
  },
});

async function sourceOf(
  { services, body, bodyText }: ProjectRequest<z.infer<typeof schemaBody>>,
  workspace: RoutedWorkspace,
): Promise<SchemaSource<SourceLogin, JsonSchemaSource>> {
  const { jsonField = 'tables' } = importsOf(workspace);
  const need = <Value>(field: string, value: Value | undefined): Value => {
    if (value !== undefined) return value;
    throw new ApiError('bad_request', `${field}: is required with source ${body.source}.`);
  };
  switch (body.source) {
    case 'json':
      if (jsonField === 'tables') return { tables: need('tables', body.tables) };
      return { collections: need(jsonField, body.collections && memberOf(bodyText, jsonField)) };
    case 'url': {
      const json = await fetchDocument(services, need('url', body.url));
      const list = (json.trimStart().startsWith('{') && memberOf(json, jsonField)) || json;
      if (jsonField === 'collections') return { collections: list };
      return validate(z.object({ tables: tablesField }), { tables: JSON.parse(list) }, { abortEarly: true });
    }
    case 'template':
      return { template: need('template', body.template) };
    case 'database':
      need('connection', body.connection ?? body.connection_string);
      return { login: readLogin(workspace, body, body.connection === undefined ? 'connection_string' : 'connection') };
    case 'sql':
      return { script: need('sql', body.sql) };
  }
}

export async function applySchema(
  request: ProjectRequest,
  workspace: RoutedWorkspace,
  sourceName: string,
  source: SchemaSource<SourceLogin, JsonSchemaSource>,
): Promise<SchemaReport> {
  const { catalog } = request.services;
  const apply = await importsOf(workspace).readSchema(request.services, source);
  const { query_timeout_ms } = withDefaults(await workspaceSettings(catalog, workspace.id));
  const database = await databaseOfRoute(catalog, workspace.route_id);
  const asCaller = {
    projectId: request.project.id,
    database: routeName.workspace(workspace.name),
    grant: request.caller.grant,
  };
  return apply({ database, statementTimeoutMs: query_timeout_ms, asCaller }, (report) =>
    catalog.transaction().execute(async (transaction) => {
      await transaction
        .updateTable('routes')
        .set((eb) => ({ schema_epoch: eb('schema_epoch', '+', 1) }))
        .where('id', '=', workspace.route_id)
        .execute();
      const details = { workspace: workspace.name, source: sourceName, ...report?.details };
      await audit(transaction, request, 'workspace.schema.imported', details);
    }),
  );
}
