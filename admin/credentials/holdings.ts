/** What a person or a key holds that works without them: keys, Data API tokens, webhooks and databases' own passwords. */
import { sql } from 'kysely';
import { z } from 'zod';
import { ROLES } from '../../shared/access.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ApiKey, Project } from '../../shared/catalog/tables/accounts.js';
import type { DataToken } from '../../shared/catalog/tables/queries.js';
import type { Webhook } from '../../shared/catalog/tables/webhooks.js';
import type { Vault } from '../../shared/secrets/vault.js';
import { isActive } from '../auth/principal.js';
import { timestamp } from '../http/fields.js';
import { describeKey, keyReply } from './describe-key.js';
import { roleOfScopes } from './token-scopes.js';

const place = { project_id: z.string(), project_name: z.string() };

const heldToken = z.object({
  id: z.string(),
  token_id: z.string(),
  name: z.string(),
  ...place,
  role: z.enum(ROLES).describe('The strongest that its scopes give'),
  scopes: z.array(z.string()),
  kept: z.boolean(),
  created_at: timestamp,
  expires_at: timestamp.nullable(),
  last_used_at: timestamp.nullable(),
});

const heldWebhook = z.object({
  id: z.string(),
  name: z.string().describe('The host that it sends to'),
  ...place,
  created_at: timestamp,
});

export const heldPassword = z.object({
  database: z.string().describe('As in its connection string'),
  kind: z.enum(['workspace', 'tenant', 'branch']),
  name: z.string().describe('Of the workspace, tenant or branch'),
  ...place,
  role: z.enum(ROLES),
  expires_at: timestamp.nullable().describe('Set once it is rotated, and works only for its grace'),
});

export const holdingsReply = z.object({
  api_keys: z.array(keyReply),
  tokens: z.array(heldToken),
  webhooks: z.array(heldWebhook),
  passwords: z.array(heldPassword),
});

export type HeldPassword = z.infer<typeof heldPassword> & { id: string; route_id: string };

/** Only what still works. */
export interface Holdings {
  keys: ApiKey[];
  tokens: DataToken[];
  webhooks: Webhook[];
  passwords: HeldPassword[];
}

/** What they made or were shown, themselves or through any key of theirs, revoked ones too. */
export async function holdingsOfUser(catalog: Catalog, projects: Project[], userId: string): Promise<Holdings> {
  const keys = await catalog
    .selectFrom('api_keys')
    .selectAll()
    .where('created_by', '=', userId)
    .orderBy('created_at')
    .execute();
  return holdingsOf(catalog, projects, keys, [`user:${userId}`, ...keys.map(({ id }) => `key:${id}`)]);
}

/** What was made with this key, or shown to it. */
export async function holdingsOfKey(catalog: Catalog, projects: Project[], keyId: string): Promise<Holdings> {
  const { rows: keys } = await sql<ApiKey>`
    WITH RECURSIVE minted AS (
      SELECT * FROM api_keys WHERE minted_by_key = ${keyId}
      UNION ALL SELECT k.* FROM api_keys k JOIN minted ON k.minted_by_key = minted.id)
    SELECT * FROM minted ORDER BY created_at`.execute(catalog);
  return holdingsOf(catalog, projects, keys, [`key:${keyId}`]);
}

async function holdingsOf(catalog: Catalog, projects: Project[], keys: ApiKey[], actors: string[]): Promise<Holdings> {
  const projectIds = projects.map(({ id }) => id);
  const { rows: tokens } = await sql<DataToken>`
    SELECT * FROM data_tokens WHERE created_by = ANY(${actors}) AND project_id = ANY(${projectIds})
    ORDER BY created_at`.execute(catalog);
  const { rows: webhooks } = await sql<Webhook>`
    SELECT * FROM webhooks WHERE created_by = ANY(${actors}) AND project_id = ANY(${projectIds})
    ORDER BY created_at`.execute(catalog);
  const { rows: passwords } = await sql<HeldPassword>`
    SELECT p.id, p.route_id, p.role, p.expires_at, r.name AS database, r.kind, r.project_id, projects.name AS project_name,
      coalesce(t.name, w.name, b.name, r.name) AS name
    FROM route_passwords p JOIN routes r ON r.id = p.route_id JOIN projects ON projects.id = r.project_id
    LEFT JOIN tenants t ON t.id = r.owner_id LEFT JOIN workspaces w ON w.id = r.owner_id
    LEFT JOIN branches b ON b.id = r.owner_id
    WHERE p.id IN (SELECT password_id FROM password_holders WHERE actor = ANY(${actors}))
      AND r.project_id = ANY(${projectIds}) AND (p.expires_at IS NULL OR p.expires_at > now())
    ORDER BY projects.name, r.project_id, r.name, p.role, p.created_at`.execute(catalog);
  return {
    keys: keys.filter((key) => isActive(key) && projectIds.includes(key.project_id)),
    tokens: tokens.filter(isActive),
    webhooks,
    passwords,
  };
}

/** The rest of its URL may hold a token. */
export function hostOfWebhook(vault: Vault, { sealed_url }: Webhook): string {
  return new URL(vault.decrypt(sealed_url)).host;
}

export function describeHoldings(
  vault: Vault,
  { keys, tokens, webhooks, passwords }: Holdings,
  projects: Project[],
): z.infer<typeof holdingsReply> {
  const names = new Map(projects.map(({ id, name }) => [id, name]));
  const named = <Row extends { project_id: string }>(row: Row): Row & { project_name: string } => ({
    ...row,
    project_name: names.get(row.project_id) ?? row.project_id,
  });
  return {
    api_keys: keys.map((key) => describeKey(named(key))),
    tokens: tokens.map((token) =>
      heldToken.parse({ ...named(token), token_id: token.id, role: roleOfScopes(token.scopes) }),
    ),
    webhooks: webhooks.map((webhook) => heldWebhook.parse({ ...named(webhook), name: hostOfWebhook(vault, webhook) })),
    passwords: passwords.map((password) => heldPassword.parse(password)),
  };
}
