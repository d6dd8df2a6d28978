import createFetchClient from 'openapi-fetch';
import type { InputArgument, Item, ListKey, ListPath, Method, PathOf, Reply } from './api-types.js';
import { TenantryError } from './error.js';
import { decodeReply, encodeBody } from './json.js';
import { baseUrl, send, type TransportOptions } from './transport.js';

export interface ClientOptions extends TransportOptions {
  /** An API key, a login token or the operator's token. */
  token?: string;
  /** The id, slug or name of the project to act on; by default the organization's default. */
  project?: string;
}

type Call<M extends Method> = <Path extends PathOf<M>>(
  path: Path,
  ...input: InputArgument<M, Path>
) => Promise<Reply<M, Path>>;

/** The admin API. Paths, inputs and replies are typed from the server's own schemas; a failure is a `TenantryError`. */
export interface Client {
  get: Call<'get'>;
  post: Call<'post'>;
  put: Call<'put'>;
  patch: Call<'patch'>;
  delete: Call<'delete'>;
  /** A route whose reply is a file. Reading the body fails if it is cut off. */
  download<Path extends PathOf<'get'>>(path: Path, ...input: InputArgument<'get', Path>): Promise<Response>;
  /** A route whose request is a file. It is sent once. */
  upload<Path extends PathOf<'put'>>(
    path: Path,
    file: Blob,
    ...input: InputArgument<'put', Path>
  ): Promise<Reply<'put', Path>>;
  /** Every item of a list, page after page. */
  list<Path extends ListPath, Key extends ListKey<Path>>(
    path: Path,
    key: Key,
    ...input: InputArgument<'get', Path>
  ): AsyncGenerator<Item<Path, Key>>;
}

interface UntypedInput {
  path?: Record<string, unknown>;
  query?: object;
  body?: unknown;
  signal?: AbortSignal;
  headers?: Record<string, string>;
}

/** The POSTs that honour Idempotency-Key, and so may be sent twice. */
const CREATING =
  /^\/(workspaces|tenants|deployments|projects|apikeys|members|reset-links)$|\/(branches|tokens|webhooks)$/;

export function createClient(options: ClientOptions): Client {
  const http = createFetchClient({
    baseUrl: baseUrl(options),
    fetch: (request) =>
      send(options, request, ['GET', 'PUT'].includes(request.method) || request.headers.has('idempotency-key')),
    bodySerializer: encodeBody,
    headers: {
      authorization: options.token && `Bearer ${options.token.trim()}`,
      'x-project-id': options.project && asUtf8Header(options.project),
    },
  });
  const request = http.request as (
    method: Method,
    route: string,
    init: object,
  ) => Promise<{ data: string; response: Response }>;

  async function call(method: Method, route: string, input: UntypedInput = {}): Promise<Record<string, unknown>> {
    const { path, query, body, signal } = input;
    checkPath(route, path);
    const headers = {
      ...(method === 'post' && CREATING.test(route) && { 'idempotency-key': randomKey() }),
      ...input.headers,
    };
    const { data } = await request(method, route, { params: { path, query }, body, signal, headers, parseAs: 'text' });
    return decodeReply(options, data);
  }

  async function download(route: string, { path, query, signal }: UntypedInput = {}): Promise<Response> {
    checkPath(route, path);
    return (await request('get', route, { params: { path, query }, signal, parseAs: 'stream' })).response;
  }

  async function upload(route: string, body: Blob, { path, query, signal }: UntypedInput = {}): Promise<unknown> {
    checkPath(route, path);
    const { data } = await request('put', route, {
      params: { path, query },
      body,
      bodySerializer: () => body,
      headers: { 'content-type': 'application/octet-stream' },
      signal,
      parseAs: 'text',
      // To send it again, or to follow a redirect, all of it would be kept in memory.
      redirect: 'error',
      window: null,
      fetch: (once: Request) => send({ ...options, retries: 0 }, once, false),
    });
    return decodeReply(options, data);
  }

  async function* list(route: string, key: string, input: UntypedInput = {}): AsyncGenerator<unknown> {
    let cursor: string | undefined;
    do {
      const page = await call('get', route, { ...input, query: { ...input.query, cursor } });
      yield* page[key] as unknown[];
      cursor = (page.pagination as { cursor: string | null }).cursor ?? undefined;
    } while (cursor);
  }

  const methods = (['get', 'post', 'put', 'patch', 'delete'] as const).map((method) => [
    method,
    call.bind(undefined, method),
  ]);
  return { ...Object.fromEntries(methods), list, download, upload };
}

/** A URL resolves such a name away, so deleting the branch `..` would delete its project. */
function checkPath(route: string, path: Record<string, unknown> = {}): void {
  for (const [, name = ''] of route.matchAll(/\{(\w+)\}/g)) {
    const value = String(path[name] ?? '');
    if (/^\.{0,2}$/.test(value)) throw new TenantryError('not_found', `Nothing has the ${name} "${value}"; check it.`);
  }
}

/** A header holds bytes, one for each character. */
function asUtf8Header(text: string): string {
  return String.fromCharCode(...new TextEncoder().encode(text));
}

// Browsers offer crypto.randomUUID only on HTTPS and localhost.
function randomKey(): string {
  return crypto.getRandomValues(new Uint32Array(4)).join('-');
}
