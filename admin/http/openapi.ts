import { z } from 'zod';
import { REPLY_CODES } from '../../shared/errors.js';
import { VERSION } from '../../shared/version.js';
import type { Subject } from '../subject.js';
import type { Access, ApiRoute, Reach } from './route.js';

type JsonSchema = z.core.JSONSchema.BaseSchema;

const envelope = z.object({ success: z.boolean(), http_status: z.int(), code: z.enum(Object.keys(REPLY_CODES)) });
const failure = z.looseObject({ ...envelope.shape, error: z.string(), reason: z.string().optional() });

/** The document, made from the schemas that validate requests and type replies. */
export function describeApi(subjects: Subject[]): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const { name, routes = [] } of subjects) {
    for (const route of routes.filter(({ method, path }) => method !== 'options' && !path.includes('*'))) {
      paths[route.path] = { ...paths[route.path], [route.method]: { tags: [name], ...describeRoute(route) } };
    }
  }
  return {
    openapi: '3.1.0',
    info: { title: 'Tenantry', version: VERSION, description: 'Every route also answers under /v1.' },
    paths,
    components: {
      schemas: { Failure: toSchema(failure, 'output') },
      securitySchemes: {
        bearer: {
          type: 'http',
          scheme: 'bearer',
          description: "An API key, a login token or a connected app's access token",
        },
        apiKey: { type: 'apiKey', in: 'header', name: 'X-API-Key', description: 'In place of the bearer header' },
        operator: { type: 'http', scheme: 'bearer', description: "The operator's token" },
      },
    },
  };
}

function describeRoute(route: ApiRoute): object {
  const json = (schema: object): object => ({ content: { 'application/json': { schema } } });
  const inPath = [...route.path.matchAll(/\{(\w+)\}/g)].map(([, name]) => ({
    name,
    in: 'path',
    required: true,
    schema: { type: 'string' },
  }));
  const inQuery = Object.entries<z.ZodType>(route.query?.shape ?? {}).map(([name, schema]) => ({
    name,
    in: 'query',
    required: !schema.safeParse(undefined).success,
    schema: toSchema(schema, 'output'),
  }));
  const reply = route.reply && toSchema(envelope.and(route.reply), 'output');
  return {
    summary: route.summary,
    description: describeAccess(route.access),
    security: schemesOf(route.access).map((scheme) => ({ [scheme]: [] })),
    parameters: [...inPath, ...inQuery],
    requestBody: route.body && json(toSchema(route.body, 'input')),
    responses: {
      [route.status]: { description: 'Success', ...(reply && json(reply)) },
      default: { description: 'Failure', ...(!route.onError && json({ $ref: '#/components/schemas/Failure' })) },
    },
  };
}

const REACHES: Record<Reach, string> = {
  organization: ', and a login or an organization key',
  project: '',
  workspace: '. A key scoped to workspaces may call it for those',
  tenant: '. A key scoped to tenants may call it for those',
  any: '. A scoped key may call it too',
};

function describeAccess(access: Access): string | undefined {
  if (access.kind !== 'caller') return access.kind === 'operator' ? "Needs the operator's token." : undefined;
  return `Needs ${access.orOperator ? "the operator's token, or " : ''}role \`${access.role}\`${REACHES[access.reach]}.`;
}

function schemesOf(access: Access): string[] {
  if (access.kind === 'caller') return ['bearer', 'apiKey', ...(access.orOperator ? ['operator'] : [])];
  return access.kind === 'operator' ? ['operator'] : [];
}

export function toSchema(schema: z.ZodType, io: 'input' | 'output'): JsonSchema {
  const { $schema: _, ...described } = z.toJSONSchema(schema, {
    io,
    unrepresentable: 'any',
    override({ zodSchema, jsonSchema }): void {
      if (zodSchema instanceof z.ZodDate) Object.assign(jsonSchema, { type: 'string', format: 'date-time' });
      // A later release may add fields.
      if (jsonSchema.additionalProperties === false) delete jsonSchema.additionalProperties;
    },
  });
  return described;
}
