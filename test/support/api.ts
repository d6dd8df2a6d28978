import { randomHex } from '../../shared/secrets/tokens.js';
import { checkReply } from './openapi.js';
import { query } from './postgres.js';
import { until } from './wait.js';

/** Calls the admin API with one credential. */
export class Api {
  constructor(
    readonly baseUrl: string,
    readonly token?: string,
    readonly headers: Record<string, string> = {},
  ) {}

  as(token: string | undefined, headers: Record<string, string> = {}) {
    return new Api(this.baseUrl, token, headers);
  }

  /** Any reply that /openapi.json allows, failures too. A string is sent as it is, anything else as JSON. */
  async call(method: string, path: string, body?: unknown, headers: Record<string, string> = {}) {
    const response = await fetch(this.baseUrl + path, {
      method,
      headers: {
        ...(body !== undefined && { 'content-type': 'application/json' }),
        ...(this.token && { authorization: `Bearer ${this.token}` }),
        ...this.headers,
        ...headers,
      },
      body: typeof body === 'string' ? body : JSON.stringify(body),
    });
    const text = await response.text();
    const isJson = text && response.headers.get('content-type')?.startsWith('application/json');
    const json: any = isJson ? JSON.parse(text) : {};
    if (isJson) checkReply(method, path, response.status, json);
    return { status: response.status, headers: response.headers, text, body: json };
  }

  /** The body of a reply that must be a success. */
  async ok(method: string, path: string, body?: unknown) {
    const reply = await this.call(method, path, body);
    if (reply.status >= 300) throw new Error(`${method} ${path} answered ${reply.status}: ${reply.text}`);
    return reply.body;
  }

  get = (path: string) => this.ok('GET', path);
  post = (path: string, body: unknown = {}) => this.ok('POST', path, body);
  patch = (path: string, body: unknown) => this.ok('PATCH', path, body);
  delete = (path: string) => this.ok('DELETE', path);
}

/** A new organization's admin key, with short ways to make the usual things. */
export class Account extends Api {
  constructor(
    baseUrl: string,
    readonly apiKey: string,
    readonly proxyPassword: string,
    readonly projectId: string,
    readonly login: { email: string; password: string },
  ) {
    super(baseUrl, apiKey);
  }

  static async signUp(baseUrl: string, fields: object = {}) {
    const login = { email: `user-${randomHex(4)}@example.com`, password: randomHex(8), ...fields };
    const { api_key, proxy_password, project_id } = await new Api(baseUrl).post('/signup', login);
    return new Account(baseUrl, api_key, proxy_password, project_id, login);
  }

  /** Creates a workspace and runs `ddl` in it. Adds `url` and `directUrl` to the reply. */
  async workspace(name: string, { mode = 'tenant', ddl = '' } = {}) {
    const reply = await this.post('/workspaces', { name, database: 'PostgreSQL', mode });
    if (ddl) await query(reply.connection_string, ddl);
    return { ...reply, url: reply.connection_string as string, directUrl: reply.direct_connection_string as string };
  }

  /** Creates a tenant and waits until it is ready. Adds `url` and `directUrl` to the reply. */
  async tenant(id: string, blueprint: string, database: object = {}) {
    let reply = await this.post('/tenants', { tenant_id: id, databases: [{ blueprint, ...database }] });
    if (reply.status !== 'ready') reply = await this.tenantBecomes(id, 'ready');
    const { connection_string, direct_connection_string } = reply.databases[0].connection;
    return { ...reply, url: connection_string as string, directUrl: direct_connection_string as string };
  }

  tenantBecomes(id: string, status: string) {
    return until(`tenant ${id} is ${status}`, async () => {
      const tenant = await this.get(`/tenants/${id}`);
      if (tenant.status !== status) throw new Error(`it is ${tenant.status} (${tenant.last_error})`);
      return tenant;
    });
  }

  /** Deploys, and resolves to the deployment once it has ended, well or not. */
  async deploy(blueprint: string, fields: object = {}) {
    const { deployment } = await this.post('/deployments', { blueprint_id: blueprint, ...fields });
    return until('the deployment ends', async () => {
      const job = await this.get(`/deployments/${deployment.job_id}`);
      return !['pending', 'running'].includes(job.status) && job;
    });
  }
}
