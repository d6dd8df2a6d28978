/** A tool's arguments are its route's path, query and body, side by side. */
import type { Tool as McpTool } from '@modelcontextprotocol/server';
import type { z } from 'zod';
import { toSchema } from '../http/openapi.js';
import type { ApiRoute, Caller, CallerAccess } from '../http/route.js';
import { nameOf, TOOLS, type Tool } from '../http/tools.js';

export const PAGE_SIZE = 50;

/** The argument for a path's parameter, by what stands before it. A connection has one project, which needs none. */
const PATH_ARGUMENTS: Record<string, [name: string, description: string]> = {
  tenants: ['tenant_id', "The tenant's id"],
  workspaces: ['workspace', "The workspace's name"],
  blueprints: ['name', "The blueprint's name, which is its workspace's"],
  branches: ['name', "The branch's name"],
  deployments: ['job_id', "The deployment's job_id"],
};
/** An assistant could not fetch a stored result. */
const NEVER_SENT = { overflow: undefined };

export interface RouteTool extends Omit<Tool, 'route'> {
  name: string;
  route: ApiRoute;
  access: CallerAccess;
  /** Each parameter of the path, with its argument. */
  inPath: [parameter: string, argument: string][];
  inputSchema: McpTool['inputSchema'];
}

export function toolsOn(routes: ApiRoute[]): Map<string, RouteTool> {
  const tools = Object.entries(TOOLS).map(([name, tool]): [string, RouteTool] => {
    const route = routes.find((one) => nameOf(one) === tool.route);
    if (route?.access.kind !== 'caller') throw new Error(`The tool ${name} has no route.`);
    const fixed = { ...NEVER_SENT, ...tool.fixed };
    const path = [...route.path.matchAll(/(\w+)\/\{(\w+)\}/g)].flatMap(([, folder = '', parameter = '']) => {
      const [argument, description] = PATH_ARGUMENTS[folder] ?? [];
      return argument ? [{ parameter, argument, description }] : [];
    });
    const body = route.body && toSchema(route.body, 'input');
    const fields = Object.entries({ ...queryFields(route), ...body?.properties }).filter(
      ([field]) => !(field in fixed),
    );
    const properties = Object.fromEntries([
      ...path.map(({ argument, description }) => [argument, { type: 'string', description }]),
      ...fields,
    ]);
    const required = [...path.map(({ argument }) => argument), ...(body?.required ?? []), ...(tool.required ?? [])];
    const inPath = path.map(({ parameter, argument }): [string, string] => [parameter, argument]);
    const inputSchema = { type: 'object' as const, properties, required };
    return [name, { ...tool, name, route, access: route.access, fixed, inPath, inputSchema }];
  });
  return new Map(tools);
}

function queryFields({ query }: ApiRoute): Record<string, object> {
  const fields = Object.entries<z.ZodType>(query?.shape ?? {}).map(([name, schema]) => [
    name,
    { ...toSchema(schema, 'output'), ...(name === 'limit' && { default: PAGE_SIZE }) },
  ]);
  return Object.fromEntries(fields);
}

export function describeTool(
  { name, route, access, summary, advice, destructive, inputSchema }: RouteTool,
  caller: Caller,
): McpTool {
  const needsWriteScope = access.role === 'admin' && !access.anyAppScope;
  // What a reader may call at all runs as role read.
  const readOnlyHint = route.method === 'get' || (!needsWriteScope && caller.grant.role === 'read');
  return {
    name,
    description: [
      `${summary ?? route.summary}.`,
      advice,
      access.role === 'admin' && 'Only for admins.',
      needsWriteScope && 'A connected app needs the scope project:write.',
    ]
      .filter(Boolean)
      .join(' '),
    inputSchema,
    annotations: { readOnlyHint, destructiveHint: !readOnlyHint && Boolean(destructive), openWorldHint: false },
  };
}
