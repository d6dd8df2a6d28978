import { denyAccess, type Grant, type Role, type Target } from '../../shared/access.js';
import type { CatalogPool } from '../../shared/catalog/catalog.js';
import { grantOfKey } from '../../shared/catalog/grants.js';
import { withDefaults } from '../../shared/catalog/route-settings.js';
import type { RouteRow, TenantStatus } from '../../shared/catalog/tables/core.js';
import { parseVerifier, type ScramVerifier } from '../../shared/secrets/scram.js';
import type { Vault } from '../../shared/secrets/vault.js';
import type { CacheSource } from './following-cache.js';
import type { PhysicalDatabase, Route, RouteServer } from './route.js';

/** A password that opens a destination: one of its own, or a key's proxy password. */
export interface Credential {
  id: string;
  isKey: boolean;
  grant: Grant;
  verifier: ScramVerifier;
  /** By this process's clock. Infinity when it does not expire. */
  expiresAt: number;
}

/** All that a login needs to know of one database name. */
export interface Destination {
  target: Target & { routeId: string };
  /** Undefined until the database is provisioned. */
  route: Route | undefined;
  tenantStatus: TenantStatus | null;
  /** Its server has been given up. Not even an open transaction may finish there, should it come back. */
  evacuating: boolean;
  credentials: Credential[];
}

interface Secret {
  id: string;
  verifier: string;
  /** Measured by the catalog's clock, which need not agree with ours. */
  ms_left: number | null;
}

interface Row extends RouteRow {
  organization_id: string;
  live: boolean;
  tenant_status: TenantStatus | null;
  evacuating: boolean;
  database: { id: string; name: string; secret: string; server: RouteServer } | null;
  passwords: (Secret & { role: Role })[] | null;
  commands: Secret[] | null;
  keys: (Secret & Parameters<typeof grantOfKey>[0])[] | null;
}

const MS_LEFT = 'extract(epoch FROM expires_at - now()) * 1000 AS ms_left';
const KEYS = `
  SELECT id, organization_id, project_id, live, role, scope_type, proxy_verifier AS verifier, ${MS_LEFT},
    ARRAY[r.owner_id] AS scope_ids
  FROM api_keys WHERE revoked_at IS NULL AND oauth_scopes IS NULL AND (expires_at IS NULL OR expires_at > now())`;

// The keys are only candidates: `denyAccess` decides. Of a key's scope, the one id that matters here is kept.
const QUERY = `
  SELECT r.*, p.organization_id, p.env = 'prod' AS live,
    (SELECT status FROM tenants WHERE r.kind = 'tenant' AND id = r.owner_id) AS tenant_status,
    r.held AND EXISTS (SELECT FROM evacuations WHERE database_id = r.database_id AND status <> 'left') AS evacuating,
    (SELECT json_build_object('id', d.id, 'name', d.name, 'secret', d.sealed_secret,
        'server', json_build_object('id', s.id, 'engine', s.engine, 'address', s.address,
          'maxBackends', s.max_backends))
      FROM databases d JOIN servers s ON s.id = d.server_id WHERE d.id = r.database_id) AS database,
    (SELECT json_agg(own) FROM (
      SELECT id, role, verifier, ${MS_LEFT} FROM route_passwords
      WHERE route_id = r.id AND (expires_at IS NULL OR expires_at > now())) own) AS passwords,
    (SELECT json_agg(run) FROM (
      SELECT id, verifier, ${MS_LEFT} FROM command_runs WHERE route_id = r.id AND exit_code IS NULL) run) AS commands,
    (SELECT json_agg(key) FROM (
      ${KEYS} AND scope_ids @> ARRAY[r.owner_id]
      UNION ALL
      ${KEYS} AND r.kind = 'workspace' AND organization_id = p.organization_id
        AND scope_type IN ('organization', 'project')) key) AS keys
  FROM unnest($1::text[]) wanted
  JOIN routes r ON r.project_id = split_part(wanted, '/', 1) AND r.name = split_part(wanted, '/', 2)
  JOIN projects p ON p.id = r.project_id`;

export function destinationKey(projectId: string, database: string): string {
  return `${projectId}/${database}`;
}

export function destinationSource(catalog: CatalogPool, vault: Vault): CacheSource<Destination> {
  return {
    async load(keys) {
      const { rows } = await catalog.query<Row>(QUERY, [keys]);
      return new Map(rows.map((row) => [destinationKey(row.project_id, row.name), toDestination(row, vault)]));
    },
    dependencies: ({ target, route, credentials }) => [
      `route:${target.routeId}`,
      ...(target.kind === 'tenant' ? [`tenant:${target.ownerId}`] : []),
      ...(route ? [`server:${route.database.server.id}`] : []),
      ...credentials.filter((credential) => credential.isKey).map((key) => `key:${key.id}`),
    ],
  };
}

function toDestination(row: Row, vault: Vault): Destination {
  const settings = withDefaults(row.settings);
  const project = { organizationId: row.organization_id, projectId: row.project_id, live: row.live };
  const target = {
    ...project,
    kind: row.kind,
    ownerId: row.owner_id,
    routeId: row.id,
    allowTempObjects: settings.allow_temp_objects,
  };
  const scope = { type: 'own-password', routeId: row.id } as const;
  const credentials = [
    ...(row.passwords ?? []).map((own) => toCredential(own, { ...project, role: own.role, scope })),
    ...(row.commands ?? []).map((run) =>
      toCredential(run, { ...project, role: 'admin', scope: { ...scope, type: 'command' } }),
    ),
    ...(row.keys ?? []).map((key) => toCredential(key, grantOfKey(key))),
  ];
  const route = row.database && {
    ...target,
    id: row.id,
    name: row.name,
    settings,
    held: row.held,
    schemaEpoch: row.schema_epoch,
    overQuota: row.over_quota,
    captured: row.captured,
    database: toDatabase(row.database, vault),
  };
  return {
    target,
    route: route ?? undefined,
    tenantStatus: row.tenant_status,
    evacuating: row.evacuating,
    credentials: credentials.filter(({ grant }) => !denyAccess(grant, target, 'wire')),
  };
}

function toCredential({ id, verifier, ms_left: msLeft }: Secret, grant: Grant): Credential {
  return {
    id,
    isKey: !('routeId' in grant.scope),
    grant,
    verifier: parseVerifier(verifier),
    expiresAt: Date.now() + (msLeft ?? Number.POSITIVE_INFINITY),
  };
}

function toDatabase({ id, name, secret, server }: NonNullable<Row['database']>, vault: Vault): PhysicalDatabase {
  return {
    // At a new address it may be a promoted replica, so the backends at the old one must go, as after a move.
    id: `${id}@${server.address.host}:${server.address.port}`,
    name,
    server,
    secret: vault.decrypt(secret),
  };
}
