import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { catalogName } from '../../admin/catalog-server/prepare.js';
import { loginPassword, loginRole } from '../../shared/engines/postgres/roles.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { Vault } from '../../shared/secrets/vault.js';
import { Account, Api } from './api.js';
import { query, withParts } from './postgres.js';
import { cleanEnv, NODE_ARGUMENTS } from './programs.js';
import { atExit, reservePort, scratchFolder } from './scratch.js';

export interface NodeOptions {
  mode?: 'up' | 'proxy' | 'admin';
  /** Settings, by variable. Several nodes share TENANTRY_DATABASE_URL and TENANTRY_MASTER_KEY. */
  env?: NodeJS.ProcessEnv;
  args?: string[];
  /** For benchmarks, whose commits should meet a real disk. */
  onDisk?: boolean;
  /** Errors in its log are shown as they come, unless the test means to cause them. */
  errorsExpected?: boolean;
}

/** Starts the built product as a user would. Pass tap's `t` to have it stopped with the test. */
export async function startTenantry(t: { teardown(fn: () => unknown): void } | undefined, options: NodeOptions = {}) {
  const node = await prepareTenantry(options);
  t?.teardown(() => node.stop());
  await node.start();
  return node;
}

/**
 * A node with default settings that other test files use before and after this one. It is for tests that stay within
 * accounts of their own: they neither stop it nor read its log, and count nothing across the installation.
 */
export async function borrowTenantry(t: { teardown(fn: () => unknown): void }) {
  const lent = process.env.TEST_LENT_NODE;
  return lent ? new TenantryNode({}, JSON.parse(lent)) : startTenantry(t);
}

/** A node with its folder and ports chosen, not yet started. */
export async function prepareTenantry(options: NodeOptions = {}) {
  return new TenantryNode(options, {
    TENANTRY_DATA_DIR: join(scratchFolder(options), 'data'),
    TENANTRY_PROXY_PORT: String(await reservePort()),
    TENANTRY_DIRECT_PORT: String(await reservePort()),
    TENANTRY_MYSQL_PORT: String(await reservePort()),
    TENANTRY_MONGODB_PORT: String(await reservePort()),
    TENANTRY_REDIS_PORT: String(await reservePort()),
    TENANTRY_ADMIN_PORT: String(await reservePort()),
    TENANTRY_MASTER_KEY: randomHex(32),
    TENANTRY_OPERATOR_TOKEN: randomHex(16),
    TENANTRY_IP_RATE_LIMIT: '0',
    ...options.env,
  });
}

export class TenantryNode {
  process!: ChildProcess;
  /** All that it has printed and logged. TEST_LOG=1 shows it as it comes. */
  output = '';

  constructor(
    readonly options: NodeOptions,
    readonly env: NodeJS.ProcessEnv,
  ) {}

  get dataDir() {
    return this.env.TENANTRY_DATA_DIR!;
  }
  get proxyPort() {
    return Number(this.env.TENANTRY_PROXY_PORT);
  }
  get directPort() {
    return Number(this.env.TENANTRY_DIRECT_PORT);
  }
  get mongodbPort() {
    return Number(this.env.TENANTRY_MONGODB_PORT);
  }
  get mysqlPort() {
    return Number(this.env.TENANTRY_MYSQL_PORT);
  }
  get url() {
    return `http://127.0.0.1:${this.env.TENANTRY_ADMIN_PORT}`;
  }
  /** The API with no credential. */
  get api() {
    return new Api(this.url);
  }
  get operator() {
    return new Api(this.url, this.env.TENANTRY_OPERATOR_TOKEN);
  }

  /** Resolves once it serves; rejects with its output if it ends first. Also starts it again after `stop` or `kill`. */
  async start(env: NodeJS.ProcessEnv = {}) {
    Object.assign(this.env, env);
    const args = [...NODE_ARGUMENTS, this.options.mode ?? 'up', ...(this.options.args ?? [])];
    const child = spawn(process.execPath, args, { env: cleanEnv(this.env), stdio: ['ignore', 'pipe', 'pipe'] });
    this.process = child;
    atExit(() => child.kill('SIGKILL'));
    const from = this.output.length;
    await new Promise((resolve, reject) => {
      for (const stream of [child.stdout, child.stderr]) {
        stream.setEncoding('utf8').on('data', (text: string) => {
          this.output += text;
          if (process.env.TEST_LOG || (!this.options.errorsExpected && text.includes('"level":50')))
            process.stderr.write(text);
          if (text.includes('Tenantry is ready')) resolve(undefined);
        });
      }
      child.on('close', () => reject(new Error(this.output.slice(from))));
    });
  }

  async stop(signal: NodeJS.Signals = 'SIGTERM') {
    if (!this.process || this.process.exitCode !== null || this.process.signalCode) return;
    const ended = once(this.process, 'exit');
    this.process.kill(signal);
    this.process.kill('SIGCONT');
    await ended;
  }

  kill() {
    return this.stop('SIGKILL');
  }

  signUp(fields: object = {}) {
    return Account.signUp(this.url, fields);
  }

  /** A superuser URL of the first shared server. */
  get serverUrl() {
    return this.#superuserUrl((embedded) => embedded);
  }

  /** The TENANTRY_DATABASE_URL with which another node joins this one. */
  get joinUrl() {
    return this.#superuserUrl((embedded) => embedded.catalog ?? embedded);
  }

  /** A superuser URL of the catalog's database. */
  get catalogUrl() {
    return withParts(this.joinUrl, { pathname: catalogName(new URL(this.joinUrl).pathname.slice(1)) });
  }

  #superuserUrl(choose: (embedded: any) => { password: string; port: number }) {
    if (this.env.TENANTRY_DATABASE_URL) return this.env.TENANTRY_DATABASE_URL;
    const { password, port } = choose(JSON.parse(readFileSync(join(this.dataDir, 'embedded.json'), 'utf8')));
    return `postgresql://tenantry:${password}@127.0.0.1:${port}/postgres`;
  }

  /** Runs SQL in the catalog, as a test may to move a deadline into the past. */
  catalog(text: string, values?: unknown[]) {
    return query(this.catalogUrl, text, values);
  }

  /** A URL that goes past the proxy, to the physical database behind a connection string. */
  async physicalUrl(connectionString: string, login: 'superuser' | 'read' | 'write' | 'admin' | 'agent' = 'superuser') {
    const { username, pathname } = new URL(connectionString);
    const [found] = await this.catalog(
      `SELECT d.name, d.sealed_secret, s.address, s.superuser, s.sealed_password FROM routes r
       JOIN databases d ON d.id = r.database_id JOIN servers s ON s.id = d.server_id
       WHERE r.project_id = $1 AND r.name = $2`,
      [username, pathname.slice(1)],
    );
    const vault = new Vault(this.env.TENANTRY_MASTER_KEY!);
    const credentials =
      login === 'superuser'
        ? `${found.superuser}:${encodeURIComponent(vault.decrypt(found.sealed_password))}`
        : `${loginRole(found.name, login)}:${loginPassword(vault.decrypt(found.sealed_secret), login)}`;
    return `postgresql://${credentials}@${found.address.host}:${found.address.port}/${found.name}`;
  }
}
