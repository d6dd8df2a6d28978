/** The parts of /openapi.json that the reference shows. */

export interface Schema {
  type?: string | string[];
  description?: string;
  format?: string;
  default?: unknown;
  const?: unknown;
  enum?: unknown[];
  properties?: Record<string, Schema>;
  required?: string[];
  items?: Schema;
  allOf?: Schema[];
  anyOf?: Schema[];
  oneOf?: Schema[];
}

interface Message {
  content?: Record<string, { schema: Schema }>;
}

interface OperationObject {
  tags: string[];
  summary: string;
  security: Record<string, unknown>[];
  parameters: { name: string; in: string; required: boolean; schema: Schema }[];
  requestBody?: Message;
  responses: Record<string, Message>;
}

export interface ApiDocument {
  info: { version: string; description: string };
  paths: Record<string, Record<string, OperationObject>>;
  components: { schemas: { Failure: Schema }; securitySchemes: Record<string, { description: string }> };
}

export interface Operation extends OperationObject {
  method: string;
  path: string;
}

export function operationsOf({ paths }: ApiDocument): Operation[] {
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({ ...operation, path, method: method.toUpperCase() })),
  );
}

export function schemaOf(message: Message | undefined): Schema | undefined {
  return message?.content?.['application/json']?.schema;
}
