import type { Generated, Selectable } from 'kysely';
import type { Role } from '../../access.js';
import type { AppScope } from './apps.js';
import type { Identified } from './core.js';

export type MemberRole = 'owner' | 'admin' | 'member' | 'viewer';

/** A null limit is no limit. */
interface PlansTable {
  name: string;
  requests_per_minute: number | null;
  backups_per_hour: number | null;
  max_tenants: number | null;
  max_dedicated_servers: number | null;
  max_storage_quota_gib: Generated<number>;
  token_requests_per_minute: number | null;
  token_rows_per_query: number | null;
  token_timeout_ms: number | null;
  created_at: Generated<Date>;
}

interface OrganizationsTable extends Identified {
  /** SCRAM sends the salt before it sees a proof, so all of an organization's proxy passwords share one. */
  scram_salt: Buffer;
}

interface UsersTable extends Identified {
  email: string;
  password_hash: string;
}

interface MembershipsTable {
  organization_id: string;
  user_id: string;
  role: MemberRole;
  created_at: Generated<Date>;
}

/** Overrides a member's role in one project. */
interface TeamRolesTable extends MembershipsTable {
  project_id: string;
}

/** A login. Its tokens work while the row exists. */
interface SessionsTable extends Identified {
  user_id: string;
  expires_at: Date;
}

interface InvitationsTable extends Identified {
  organization_id: string;
  email: string;
  role: MemberRole;
  token_hash: string;
  /** The inviter, and the key they used if any. Their rights are checked again when it is accepted. */
  invited_by: string;
  key_id: string | null;
  expires_at: Date;
}

/** A user has at most one. */
interface ResetLinksTable {
  user_id: string;
  token_hash: string;
  /** Null for the operator. An owner's rights are checked again when it is used. */
  issued_by: string | null;
  expires_at: Date;
  created_at: Generated<Date>;
}

/** A user or key, named as in the audit trail, that has seen one of a database's own passwords. */
interface PasswordShowingsTable {
  password_id: string;
  actor: string;
}

/** See `admin/http/idempotency.ts`. */
interface IdempotentRequestsTable {
  id: string;
  fingerprint: string;
  request_id: string;
  /** Null while the request runs. */
  sealed_reply: string | null;
  heartbeat_at: Generated<Date>;
  created_at: Generated<Date>;
}

interface ProjectsTable {
  /** `tdb_` and 8 hex digits; the user name on the wire. */
  id: string;
  organization_id: string;
  name: string;
  slug: string;
  app_key: string;
  env: 'dev' | 'staging' | 'prod';
  is_default: boolean;
  status: 'creating' | 'active' | 'updating' | 'failed' | 'deleting' | 'deleted';
  plan: Generated<string>;
  tags: Generated<Record<string, string>>;
  default_lifespan: string;
  max_branches: Generated<number>;
  storage_quota_gib: Generated<number>;
  network_mode: Generated<'restricted' | 'public_runtime' | 'public_all'>;
  allowed_cidrs: string[];
  created_by: string | null;
  created_at: Generated<Date>;
  updated_at: Generated<Date>;
  /** When its deletion was asked for. */
  deleted_at: Date | null;
  /** Why provisioning last failed. */
  last_error: string | null;
}

interface ApiKeysTable extends Identified {
  organization_id: string;
  /** Where it was minted. Every scope but `organization` is pinned to this project. */
  project_id: string;
  name: string;
  role: Role;
  /** The role it was minted with, while its creator's own rights hold `role` below that. */
  lowered_from: Role | null;
  scope_type: 'organization' | 'project' | 'workspace' | 'tenant';
  /** The workspaces or tenants it reaches, and the names they had when it was minted. */
  scope_ids: string[];
  scope_values: string[];
  live: boolean;
  key_hash: string;
  masked_key: string;
  proxy_verifier: string;
  created_by: string | null;
  /** The key through which its creator minted it, if any. */
  minted_by_key: string | null;
  /** Spared when its creator was removed or lowered. It no longer follows their rights, and never counts as owner. */
  kept: Generated<boolean>;
  /** Set if it stands for a connected app. Nobody has its secrets: the app's tokens point to it. */
  oauth_scopes: AppScope[] | null;
  expires_at: Date | null;
  revoked_at: Date | null;
  last_used_at: Date | null;
}

interface AuditEventsTable {
  id: Generated<number>;
  project_id: string;
  event: string;
  actor: string;
  /** Filled in by the catalog. Null in events from before it did so. */
  actor_name: Generated<string | null>;
  request_id: string | null;
  details: Record<string, unknown>;
  created_at: Generated<Date>;
}

export interface AccountTables {
  plans: PlansTable;
  organizations: OrganizationsTable;
  users: UsersTable;
  memberships: MembershipsTable;
  team_roles: TeamRolesTable;
  sessions: SessionsTable;
  invitations: InvitationsTable;
  reset_links: ResetLinksTable;
  password_showings: PasswordShowingsTable;
  /** A view: the showings, and all who could read a password before showings were recorded. */
  password_holders: PasswordShowingsTable;
  idempotent_requests: IdempotentRequestsTable;
  projects: ProjectsTable;
  api_keys: ApiKeysTable;
  audit_events: AuditEventsTable;
}

export type Plan = Selectable<PlansTable>;
export type Project = Selectable<ProjectsTable>;
export type ApiKey = Selectable<ApiKeysTable>;
export type Invitation = Selectable<InvitationsTable>;
