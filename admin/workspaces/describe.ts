import { z } from 'zod';
import { routeName } from '../../shared/catalog/names.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { databaseName } from '../blueprints/settings.js';
import type { RoutedWorkspace } from '../blueprints/workspace-store.js';
import { readConnection } from '../credentials/route-passwords.js';
import { engineOf } from '../engine.js';
import { connectionParts, connectionStrings, timestamp } from '../http/fields.js';
import type { Caller } from '../http/route.js';
import type { Services } from '../services.js';

export const workspaceReply = z.object({
  id: z.string(),
  name: z.string(),
  project_id: z.string(),
  mode: z.enum(['tenant', 'control']),
  database: databaseName,
  blueprint: z.string().optional(),
  created_at: timestamp,
});

export const connectionReply = z.object({ connection: connectionParts, ...connectionStrings.shape });

export function describeWorkspace({
  name,
  project_id,
  mode,
  engine,
  created_at,
}: Workspace): z.infer<typeof workspaceReply> {
  const blueprint = mode === 'tenant' ? name : undefined;
  return {
    id: name,
    name,
    project_id,
    mode,
    database: engineOf({ engine }).descriptor.database,
    blueprint,
    created_at,
  };
}

export async function workspaceConnection(
  services: Services,
  { route_id, name, project_id, engine }: RoutedWorkspace,
  caller: Caller,
): Promise<z.infer<typeof connectionReply>> {
  const route = { id: route_id, name: routeName.workspace(name), alias: name, project_id, engine };
  const { connection_string, direct_connection_string, tls, ...connection } = await readConnection(
    services,
    route,
    caller,
  );
  return { connection, connection_string, direct_connection_string, tls };
}
