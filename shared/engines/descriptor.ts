import type { RouteSettings } from '../catalog/route-settings.js';
import type { Config } from '../config/config.js';

export interface NamedRoute {
  project_id: string;
  name: string;
  /** What people call it: a workspace's name, or the tenant's id for its first database of an engine. */
  alias?: string;
}

/** What both planes, and through the API every client, know of an engine. */
export interface EngineDescriptor {
  /** As the catalog records it. */
  name: string;
  /** As people write it, and as the API's `database` field has it. */
  database: string;
  /** Of a server's URL, without the colon. The first is the one that connection strings use. */
  schemes: string[];
  /** The port that its clients connect to. */
  port(config: Config): number;
  /** A port with one backend per client, if those on `port` share theirs. */
  directPort?(config: Config): number;
  /** How a client comes to use TLS: by this end of its connection string, or where drivers differ, by this advice. */
  tls: { query?: string; advice?: string };
  /** The user and database of a connection string, if not the project's id and the route's name. */
  login?(route: NamedRoute): { user: string; database: string };
  /** Present if clients name their database in traffic. A server then knows it by that name, and holds a name once. */
  publicNames?: { maxLength: number };
  /** Each database is a process. A local server runs any number of them, and a registered one holds one. */
  processPerDatabase?: true;
  /** What a user does with a new workspace, if not run migrations. */
  firstStep?: string;
  /** What it offers beyond what every engine does. */
  capabilities: string[];
  /** The settings of a workspace that have a meaning for it. */
  settings: (keyof RouteSettings)[];
  /** What a new database is given in place of the usual defaults. */
  initialSettings?: Partial<RouteSettings>;
}
