/** The databases that a recovery replaced are kept for a while, so that it can be undone. */
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';

export const UNDO_HOURS = 24;

export interface Undo {
  route_id: string;
  database_id: string;
  expires_at: Date;
}

/** The databases from before the last recovery: all of them, or none if one has expired or been left by a move. */
export async function undoOf(catalog: Catalog, tenantId: string): Promise<Undo[]> {
  const { rows } = await sql<Undo & { recovered: number }>`
    SELECT undo.* FROM routes
    JOIN databases live ON live.id = routes.database_id
    JOIN recovery_undos undo ON undo.route_id = routes.id AND undo.expires_at > now()
    JOIN databases kept ON kept.id = undo.database_id AND kept.server_id = live.server_id AND kept.drop_after > now()
    WHERE routes.owner_id = ${tenantId}`.execute(catalog);
  return rows.length === rows[0]?.recovered ? rows : [];
}

/** For an operation that replaces or moves a tenant's databases, or that one of them. */
export async function lostUndoWarnings(catalog: Catalog, tenantId: string, routeId?: string): Promise<string[]> {
  const lost = (await undoOf(catalog, tenantId)).some((undo) => !routeId || undo.route_id === routeId);
  return lost ? ['After this, its last recovery can no longer be undone: what that replaced is dropped.'] : [];
}
