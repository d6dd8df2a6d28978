import type { HttpBindings } from '@hono/node-server';
import type { Context } from 'hono';
import type { z } from 'zod';
import type { Grant, Role } from '../../shared/access.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import type { Principal } from '../auth/principal.js';
import type { Services } from '../services.js';

export interface HttpEnv {
  Bindings: HttpBindings;
  Variables: { requestId: string; address: string; admitted?: { actor: string; project: string } };
}
export type Http = Context<HttpEnv>;

/** Who is calling, and with which rights in the request's project. */
export interface Caller {
  /** How the audit trail names them. */
  actor: string;
  keyId: string | null;
  /** The logged-in user, or the key's creator. */
  userId: string | null;
  grant: Grant;
  /** A connected app, or a tool of an assistant. It is shown no password, and seals only a diff that it has read. */
  isApp?: boolean;
}

export interface OpenRequest<Body = unknown, Query = unknown, Param extends string = never> {
  services: Services;
  http: Http;
  params: Record<Param, string>;
  query: Query;
  body: Body;
  /** The body as it was sent, for values that JavaScript's numbers would round. */
  bodyText: string;
}

export interface ProjectRequest<Body = unknown, Query = unknown, Param extends string = never>
  extends OpenRequest<Body, Query, Param> {
  caller: Caller;
  project: Project;
  /** Where a query's rows are cut, if sooner than this node would. */
  maxResultBytes?: number;
}

/** Adds what routes about people, projects and keys need: the caller's rights beyond this one project. */
export interface AccountRequest<Body = unknown, Query = unknown, Param extends string = never>
  extends ProjectRequest<Body, Query, Param> {
  principal: Principal;
}

/**
 * The narrowest credential that may call a route. With `workspace`, `tenant` and `any`, scoped keys get in,
 * and the handler must hold them to their things with `requireReach` or `reachableIds`.
 */
export type Reach = 'organization' | 'project' | 'workspace' | 'tenant' | 'any';

export interface CallerAccess {
  kind: 'caller';
  role: Role;
  reach: Reach;
  /** It is about the organization: team roles do not count, and live and test keys may both call it. */
  spansProjects?: boolean;
  /** It also serves the kept record of a deleted project. */
  afterDeletion?: boolean;
  /** It only runs queries, under the caller's role. So an app needs no more than that its person has `role`. */
  anyAppScope?: boolean;
  /** The operator's token passes too, with no caller and no project. */
  orOperator?: boolean;
}

export type Access = { kind: 'public' } | { kind: 'operator' } | CallerAccess;

/** A row of the route table, from which the app, the OpenAPI document and the permission test are all made. */
export interface ApiRoute {
  method: 'get' | 'post' | 'put' | 'patch' | 'delete' | 'options';
  /** As OpenAPI writes it. Under `/projects/{id}` the path selects the project. */
  path: string;
  summary: string;
  access: Access;
  status: 200 | 201;
  query?: z.ZodObject;
  body?: z.ZodType;
  /** The route's own fields, without the envelope. A route with no JSON reply has none. */
  reply?: z.ZodType;
  maxBodyBytes?: number;
  /** `body` only documents the route, and `handle` reads it when it is ready to. */
  readsOwnBody?: true;
  /** For a route that has its own form of failure. It also sees the errors raised before `handle`. */
  onError?(error: unknown, http: Http, services: Services): Response | Promise<Response>;
  handle(request: never): Promise<object>;
}

type ParamsOf<Path> = Path extends `${string}{${infer Name}}${infer Rest}` ? Name | ParamsOf<Rest> : never;

interface Spec<Path, Body, Query, Reply>
  extends Pick<ApiRoute, 'method' | 'summary' | 'maxBodyBytes' | 'readsOwnBody' | 'onError'> {
  path: Path;
  status?: 200 | 201;
  query?: z.ZodObject & z.ZodType<Query>;
  body?: z.ZodType<Body>;
  reply?: z.ZodType<Reply>;
}

/** A `Response` goes out as it is; anything else is put in the envelope. */
type Handler<Request, Reply> = { handle(request: Request): Promise<NoInfer<Reply> | Response> };

/** A route for API keys and logins. By default GET needs role `read`, the rest `admin`, and scoped keys stay out. */
export function route<const Path extends string, Body, Query, Reply extends object>(
  spec: Spec<Path, Body, Query, Reply> &
    Handler<AccountRequest<Body, Query, ParamsOf<Path>>, Reply> &
    Partial<Omit<CallerAccess, 'kind' | 'orOperator'>>,
): ApiRoute {
  const { role = spec.method === 'get' ? 'read' : 'admin', reach = 'project' } = spec;
  const { spansProjects, afterDeletion, anyAppScope } = spec;
  return { status: 200, ...spec, access: { kind: 'caller', role, reach, spansProjects, afterDeletion, anyAppScope } };
}

/** A route for the operator's token, and for an organization's admins. */
export function operatorOrAdminRoute<const Path extends string, Body, Query, Reply extends object>(
  spec: Spec<Path, Body, Query, Reply> &
    Handler<OpenRequest<Body, Query, ParamsOf<Path>> | AccountRequest<Body, Query, ParamsOf<Path>>, Reply>,
): ApiRoute {
  const access: Access = {
    kind: 'caller',
    role: 'admin',
    reach: 'organization',
    spansProjects: true,
    orOperator: true,
  };
  return { status: 200, ...spec, access };
}

/** A route for anyone, or for the operator's token. */
export function openRoute<const Path extends string, Body, Query, Reply extends object>(
  kind: 'public' | 'operator',
  spec: Spec<Path, Body, Query, Reply> & Handler<OpenRequest<Body, Query, ParamsOf<Path>>, Reply>,
): ApiRoute {
  return { status: 200, ...spec, access: { kind } };
}
