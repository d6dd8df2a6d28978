import type { Generated, Selectable } from 'kysely';
import type { DatabaseKind, Role } from '../../access.js';
import type { RouteSettings } from '../route-settings.js';
import type { ServerAddress } from '../server-address.js';

export interface Identified {
  id: Generated<string>;
  created_at: Generated<Date>;
}

/** One row. */
interface InstallationTable extends Identified {
  /** An encrypted constant, which only the right master key decrypts. */
  key_check: string;
  /** See `shared/catalog/master-keys.ts`. */
  keyrings: Generated<string[]>;
  keyring_holders: Generated<string[]>;
}

/** A process that is running jobs. See `admin/jobs/lease.ts`. */
interface JobRunnersTable {
  id: string;
  heartbeat_at: Generated<Date>;
}

export const OUTAGES = ['down', 'hung', 'login_refused', 'certificate', 'replaced', 'standby'] as const;
export type Outage = (typeof OUTAGES)[number];

/** `workspaces` are those with a blueprint, whose changes must be captured. `tenants` stands for all other databases. */
export const SERVER_CAPABILITIES = ['tenants', 'workspaces', 'live_moves', 'recovery', 'superuser'] as const;
export type ServerCapability = (typeof SERVER_CAPABILITIES)[number];

interface ServersTable extends Identified {
  engine: Generated<string>;
  kind: 'shared' | 'dedicated';
  /** `embedded` and `local` clusters are run by the node whose data directory is `home_id`. */
  provider: 'embedded' | 'local' | 'registered';
  home_id: string | null;
  /** The shared server that the settings give: the embedded one, or that of TENANTRY_DATABASE_URL. */
  is_first: Generated<boolean>;
  holds_catalog: Generated<boolean>;
  region: string;
  /** Only a local cluster is ever `starting` or `stopped`, and then it is not supervised. */
  status: 'starting' | 'active' | 'draining' | 'removing';
  /** Whether it answered the last probe. */
  reachable: Generated<boolean>;
  /** Why it is not reachable. */
  outage: Outage | null;
  /** Set when it was given up as gone. It never takes a database again. */
  evacuated_at: Date | null;
  /** Whether it has come back since, and its databases have been closed to everyone. */
  fenced: Generated<boolean>;
  /** Where a drain sends its databases. */
  drain_region: string | null;
  /** PostgreSQL's system identifier, by which a server is known under another address. */
  system_id: string | null;
  address: ServerAddress;
  /** Tenantry's own login there. It is a superuser unless `lacks` says otherwise. */
  superuser: string;
  /** Settled when it is registered, since its databases are made to suit. */
  lacks: Generated<ServerCapability[]>;
  sealed_password: string;
  maintenance_database: string;
  /** Backends that all proxies together may hold here. */
  max_backends: number;
  /** What the operator has asked for since. The first server's budget is worked out from it at each start. */
  wanted_backends: number | null;
  /** The tenant that a dedicated server is given to. */
  tenant_id: string | null;
}

/** A physical database. The row is written before the database exists, so a crash leaves nothing unrecorded. */
interface DatabasesTable extends Identified {
  server_id: string;
  /** Opaque, because any role can list `pg_database`. */
  name: string;
  family: string;
  kind: DatabaseKind | 'template' | 'scratch';
  /** The login roles' passwords derive from it. */
  sealed_secret: string;
  /** What it belongs to: the id of a workspace, tenant or branch. Deleting that drops all its databases. */
  owner_id: string;
  /** Dropped after this time. Set while it is being made, and again once it is no longer wanted. */
  drop_after: Date | null;
  /** From a periodic measurement; null before the first. */
  size_bytes: number | null;
  measured_at: Date | null;
  /** The untrusted extensions that its owner has been enabled to create. */
  extensions: Generated<string[]>;
}

export type TenantStatus =
  | 'ready'
  | 'provisioning'
  | 'syncing'
  | 'migrating'
  | 'suspended'
  | 'restoring'
  | 'recovering'
  | 'deleted'
  | 'partially_deleted'
  | 'failed';

interface WorkspacesTable extends Identified {
  engine: Generated<string>;
  project_id: string;
  name: string;
  mode: 'tenant' | 'control';
  /** Shared by the workspace's database, its templates and its tenants' databases. */
  family: string;
  routing_field: string | null;
}

interface TenantsTable extends Identified {
  project_id: string;
  /** The API's `tenant_id`. */
  name: string;
  status: TenantStatus;
  last_error: string | null;
  deleted_at: Date | null;
  /** Before its last change of status. */
  was_suspended: Generated<boolean>;
  /** A trigger lays these over the settings of its routes. */
  own_settings: Generated<Partial<RouteSettings>>;
}

interface TenantDatabasesTable {
  route_id: string;
  tenant_id: string;
  workspace_id: string;
  /** The n of version `1.n`. The record inside the tenant's database is the truth; this follows it. */
  version: number;
  /** It stays at `version` until a deployment names it. The API's `held`; a route's `held` is another matter. */
  version_held: Generated<boolean>;
  isolation_level: 1 | 2;
  region: string;
}

/** A name that clients connect to. It stays the same while the physical database behind it changes. */
interface RoutesTable extends Identified {
  project_id: string;
  name: string;
  kind: DatabaseKind;
  /** The id of the workspace, tenant or branch. */
  owner_id: string;
  /** Null until it is provisioned. */
  database_id: string | null;
  settings: Generated<Partial<RouteSettings>>;
  /** While set, proxies make new transactions wait, and close each backend as it falls idle. */
  held: Generated<boolean>;
  /** Raised when the control plane changes the schema, so that proxies forget what they know of it. */
  schema_epoch: Generated<number>;
  /** A workspace whose capture is of the present format, and so hears from the proxy what its clients do. */
  captured: Generated<boolean>;
  /** While set, proxies refuse statements that add data. */
  over_quota: Generated<boolean>;
}

/** A route's own passwords: one current per role, and any that a rotation's grace still admits. */
interface RoutePasswordsTable extends Identified {
  route_id: string;
  role: Role;
  sealed_password: string;
  verifier: string;
  /** Finds it for a login that names no project. Null for one made by an earlier release. */
  fingerprint: string | null;
  expires_at: Date | null;
}

/** One row: the authority behind every node's generated certificate. */
interface CertificateAuthorityTable {
  certificate: string;
  sealed_key: string;
  created_at: Generated<Date>;
}

/** `proxy_nodes` is absent here: only the proxy uses it, on a connection of its own. */
export interface CoreTables {
  installation: InstallationTable;
  job_runners: JobRunnersTable;
  servers: ServersTable;
  databases: DatabasesTable;
  workspaces: WorkspacesTable;
  tenants: TenantsTable;
  tenant_databases: TenantDatabasesTable;
  routes: RoutesTable;
  route_passwords: RoutePasswordsTable;
  certificate_authority: CertificateAuthorityTable;
}

export type Server = Selectable<ServersTable>;
export type Database = Selectable<DatabasesTable>;
export type Workspace = Selectable<WorkspacesTable>;
export type Tenant = Selectable<TenantsTable>;
export type TenantDatabase = Selectable<TenantDatabasesTable>;
export type RouteRow = Selectable<RoutesTable>;

/** The statuses in which no other operation is changing a tenant's databases. */
export const AT_REST: TenantStatus[] = ['ready', 'suspended', 'deleted'];

/** The statuses in which a tenant's clients may connect. */
export const SERVING_STATUSES: readonly TenantStatus[] = ['ready', 'syncing', 'migrating'];

/** A physical database, with the server that it is on. */
export interface PlacedDatabase extends Database {
  server: Server;
  /** Of one that has just been made elsewhere, since this server holds only one. */
  meantFor?: string;
}
