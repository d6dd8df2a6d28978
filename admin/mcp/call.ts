/** Runs a tool's route for the caller of `/mcp`, with the route's own checks. */
import { ApiError } from '../../shared/errors.js';
import { changesCatalog } from '../http/app.js';
import { requireAccess } from '../http/authenticate.js';
import { toApiError } from '../http/envelope.js';
import { invalidInput, parseBody, validate } from '../http/input.js';
import type { AccountRequest } from '../http/route.js';
import { bounded, fits, MAX_DIFF_LENGTH, MAX_RESULT_LENGTH } from './bounds.js';
import { PAGE_SIZE, type RouteTool } from './definitions.js';

/** Rows take more room as JSON than on the wire. */
const MAX_ROW_BYTES = MAX_RESULT_LENGTH * 0.8;

type Arguments = Record<string, unknown>;

/** The part of a JSON Schema that names fields. */
interface Shape {
  properties?: Record<string, unknown>;
  items?: Shape;
}

export async function callTool(
  request: AccountRequest,
  tool: RouteTool,
  given: Arguments,
  bodyText: string,
): Promise<{ text: string; isError: boolean }> {
  try {
    requireAccess(request, tool.access);
    const args = checkArguments(tool, given);
    const isList = 'cursor' in (tool.route.query?.shape ?? {});
    const text = await (isList ? readPage(request, tool, args) : callRoute(request, tool, args, bodyText));
    return { text: bounded(text, tool.name === 'get_diff' ? MAX_DIFF_LENGTH : MAX_RESULT_LENGTH), isError: false };
  } catch (error) {
    const { code, message, fields } = toApiError(error, request.http, request.services.log);
    return { text: bounded(JSON.stringify({ code, error: message, ...fields }), MAX_RESULT_LENGTH), isError: true };
  }
}

/** An argument that was guessed, such as a tenant for a tool that reaches all of them, must not be passed over. */
function refuseUnknown(tool: string, { properties, items }: Shape, value: unknown, path = ''): void {
  if (Array.isArray(value)) {
    if (items) for (const [index, item] of value.entries()) refuseUnknown(tool, items, item, `${path}${index}.`);
    return;
  }
  if (!properties || typeof value !== 'object') return;
  for (const [field, inner] of Object.entries(value ?? {})) {
    if (inner === null) continue;
    if (!Object.hasOwn(properties, field)) {
      const known = Object.keys(properties).map((name) => path + name);
      const message = `${tool} has no argument "${path}${field.slice(0, 64)}"; it takes ${known.join(', ')}.`;
      throw new ApiError('bad_request', message);
    }
    refuseUnknown(tool, properties[field] as Shape, inner, `${path}${field}.`);
  }
}

function checkArguments({ name, inputSchema, inPath, fixed }: RouteTool, given: Arguments): Arguments {
  const args = Object.fromEntries(
    Object.entries(given).filter(([field, value]) => value !== null && value !== fixed?.[field]),
  );
  refuseUnknown(name, inputSchema, args);
  const missing = inputSchema.required?.find((field) => args[field] === undefined);
  if (missing) throw invalidInput({ path: [missing], message: `is required; see the description of ${name}` });
  const [, notText] = inPath.find(([, argument]) => typeof args[argument] !== 'string') ?? [];
  if (notText) throw invalidInput({ path: [notText], message: 'must be a string' });
  return { ...args, ...fixed };
}

/** A page that is too long is read again with fewer items, so that its cursor skips none. */
async function readPage(request: AccountRequest, tool: RouteTool, args: Arguments): Promise<string> {
  for (let limit = args.limit ?? PAGE_SIZE; ; ) {
    const text = await callRoute(request, tool, { ...args, limit }, '');
    const { count } = JSON.parse(text);
    if (fits(text, MAX_RESULT_LENGTH) || !(count > 1)) return text;
    limit = Math.max(1, Math.floor((count * MAX_ROW_BYTES) / text.length));
  }
}

async function callRoute(
  request: AccountRequest,
  { route, inPath }: RouteTool,
  args: Arguments,
  bodyText: string,
): Promise<string> {
  // As a query string would hold them.
  const asText = Object.entries(args).map(([name, value]) => [
    name,
    typeof value === 'string' ? value : JSON.stringify(value),
  ]);
  const reply = await route.handle({
    ...request,
    caller: { ...request.caller, isApp: true },
    maxResultBytes: MAX_ROW_BYTES,
    params: {
      id: request.project.id,
      ...Object.fromEntries(inPath.map(([parameter, argument]) => [parameter, args[argument]])),
    },
    query: route.query && validate(route.query, Object.fromEntries(asText)),
    body: route.body && parseBody(route.body, JSON.stringify(args), { checkSpelling: true }),
    bodyText,
  } satisfies AccountRequest<unknown, unknown, string> as never);
  if (changesCatalog(route)) await request.services.changes.applied();
  if (reply instanceof Response) return reply.text();
  return JSON.stringify(reply, (name, value) => (name === 'password' && value === '' ? undefined : value));
}
