import type { Generated, Selectable } from 'kysely';
import type { Identified } from './core.js';

export const APP_SCOPES = ['project:read', 'project:write'] as const;
export type AppScope = (typeof APP_SCOPES)[number];

/** An app that has registered itself. Nothing that it says of itself is verified. */
interface OAuthClientsTable extends Identified {
  name: string;
  redirect_uris: string[];
  /** The network that registered it, until somebody connects it. */
  unused_from: string | null;
  expires_at: Date;
}

/** The codes and tokens of a connection, which is a key. They work only while that key does. */
interface OAuthTokensTable {
  hash: string;
  kind: 'code' | 'access' | 'refresh';
  key_id: string;
  client_id: string;
  scopes: AppScope[];
  /** Of a code: what its request named. */
  redirect_uri: string | null;
  code_challenge: string | null;
  /** A used code or refresh token is kept until it expires, so that a second use is noticed. */
  used_at: Date | null;
  expires_at: Date;
}

/** A query's result in the backup store. */
interface StoredResultsTable {
  id: Generated<string>;
  project_id: string;
  /** Who ran the query, as the audit trail names them. */
  actor: string;
  location: string;
  home_id: string | null;
  /** While it is being written, the room that it has reserved. */
  size_bytes: Generated<number>;
  expires_at: Date;
}

export interface AppTables {
  oauth_clients: OAuthClientsTable;
  oauth_tokens: OAuthTokensTable;
  stored_results: StoredResultsTable;
}

export type OAuthClient = Selectable<OAuthClientsTable>;
export type OAuthToken = Selectable<OAuthTokensTable>;
export type StoredResult = Selectable<StoredResultsTable>;
