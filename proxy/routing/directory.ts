import { type CatalogPool, createPool } from '../../shared/catalog/catalog.js';
import { routeName } from '../../shared/catalog/names.js';
import { Refusal } from '../../shared/errors.js';
import type { Runtime } from '../../shared/runtime.js';
import { fingerprintOf } from '../../shared/secrets/tokens.js';
import { type Destination, destinationKey, destinationSource } from './destinations.js';
import { FollowingCache } from './following-cache.js';
import { type ProjectEntry, projectSource } from './projects.js';

/** Entries without clients that each cache keeps. */
const CACHE_SIZE = 20_000;
const QUERY_TIMEOUT_MS = 5_000;
/** No project or database has another kind of name, so others need no look-up. */
const POSSIBLE_NAME = /^[\w-]{1,128}$/;

/** Only candidates: the login decides. Those that serve come first. */
const OPENED_BY = `
  WITH key AS (
    SELECT scope_type, scope_ids FROM api_keys k JOIN projects p USING (organization_id)
    WHERE p.id = $1 AND revoked_at IS NULL AND strpos(proxy_verifier, $3) > 0)
  SELECT r.id, r.name FROM routes r JOIN databases d ON d.id = r.database_id JOIN servers s ON s.id = d.server_id
  LEFT JOIN tenants t ON t.id = r.owner_id
  WHERE r.project_id = $1 AND s.engine = $2 AND (
    EXISTS (SELECT FROM route_passwords WHERE route_id = r.id AND strpos(verifier, $3) > 0)
    OR EXISTS (SELECT FROM command_runs WHERE route_id = r.id AND strpos(verifier, $3) > 0)
    OR EXISTS (SELECT FROM key WHERE r.owner_id = ANY (scope_ids)
      OR (r.kind = 'workspace' AND scope_type IN ('organization', 'project'))))
  ORDER BY coalesce(t.status <> 'ready', false), r.name LIMIT 100`;

/** $1 is a route's name, a workspace's or a tenant's. The one whose own password has the fingerprint $3, else the oldest. */
const KNOWN_AS = `
  WITH own AS (
    SELECT r.project_id, r.name FROM route_passwords p JOIN routes r ON r.id = p.route_id
    LEFT JOIN tenants t ON t.id = r.owner_id WHERE p.fingerprint = $3 AND (r.name IN ($1, $4) OR t.name = $1)
  ), named AS (
    SELECT * FROM routes WHERE name IN ($1, $4)
    UNION SELECT r.* FROM tenants t JOIN routes r ON r.owner_id = t.id WHERE t.name = $1)
  SELECT project_id AS user, name AS database, true AS own FROM own
  UNION ALL (
    SELECT r.project_id, r.name, false FROM named r
    JOIN databases d ON d.id = r.database_id JOIN servers s ON s.id = d.server_id
    WHERE s.engine = $2 AND NOT EXISTS (SELECT FROM own) ORDER BY r.created_at LIMIT 32)`;

export type Entries = [project: ProjectEntry | undefined, destination: Destination | undefined];

/** This process's view of the catalog. It has its own connections, so a busy admin API never delays a login. */
export class Directory {
  readonly projects: FollowingCache<ProjectEntry>;
  readonly destinations: FollowingCache<Destination>;
  readonly #catalog: CatalogPool;

  constructor(private readonly runtime: Runtime) {
    const limits = { size: CACHE_SIZE, graceMs: runtime.config.catalogGraceMs };
    this.#catalog = createPool({ ...runtime.catalogConnection, max: 2, query_timeout: QUERY_TIMEOUT_MS });
    this.projects = new FollowingCache(runtime.changes, projectSource(this.#catalog), limits);
    this.destinations = new FollowingCache(runtime.changes, destinationSource(this.#catalog, runtime.vault), limits);
  }

  async project(id: string): Promise<ProjectEntry | undefined> {
    return POSSIBLE_NAME.test(id) ? (this.projects.peek(id) ?? this.#ask(this.projects.read(id))) : undefined;
  }

  /** What the cache knows, with no query. */
  peek(projectId: string, database: string): Entries {
    return [this.projects.peek(projectId), this.destinations.peek(destinationKey(projectId, database))];
  }

  /** What the catalog has now. */
  async read(projectId: string, database: string): Promise<Entries> {
    if (!POSSIBLE_NAME.test(projectId) || !POSSIBLE_NAME.test(database)) return [undefined, undefined];
    const key = destinationKey(projectId, database);
    return Promise.all([this.#ask(this.projects.read(projectId)), this.#ask(this.destinations.read(key))]);
  }

  /** A project's databases of one engine that the password with this stored key opens. */
  async openedBy(projectId: string, engine: string, storedKey: Buffer): Promise<{ id: string; name: string }[]> {
    if (!(await this.project(projectId))) return [];
    const values = [projectId, engine, `$${storedKey.toString('base64')}:`];
    return (await this.#ask(this.#catalog.query(OPENED_BY, values))).rows;
  }

  /** The databases, of any project, that a client may mean by `alias`. `own` is set if the password is known to be its. */
  async knownAs(
    alias: string,
    engine: string,
    password: string,
  ): Promise<{ user: string; database: string; own: boolean }[]> {
    if (!POSSIBLE_NAME.test(alias)) return [];
    const values = [alias, engine, fingerprintOf(this.runtime.vault, password), routeName.workspace(alias)];
    return (await this.#ask(this.#catalog.query(KNOWN_AS, values))).rows;
  }

  async close(): Promise<void> {
    this.projects.close();
    this.destinations.close();
    await this.#catalog.end();
  }

  async #ask<Answer>(question: Promise<Answer>): Promise<Answer> {
    try {
      return await question;
    } catch (error) {
      this.runtime.log.warn({ err: error }, 'cannot read a route from the catalog');
      throw new Refusal('unavailable', 'the catalog cannot be reached', 'Try again in a moment.');
    }
  }
}
