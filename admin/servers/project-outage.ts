import { sql } from 'kysely';
import { z } from 'zod';
import { route } from '../http/route.js';

const reply = z.object({ tenants: z.int(), workspaces: z.array(z.string()), branches: z.array(z.string()) });

export const projectOutage = route({
  method: 'get',
  path: '/projects/{id}/outage',
  summary: 'What of a project is on a server that cannot be reached',
  reply,
  async handle({ services, project }) {
    const { rows } = await sql<z.infer<typeof reply>>`
      WITH lost AS (
        SELECT routes.owner_id FROM servers JOIN databases ON server_id = servers.id
        JOIN routes ON database_id = databases.id WHERE NOT reachable AND project_id = ${project.id})
      SELECT (SELECT count(*) FROM tenants WHERE id IN (TABLE lost)) AS tenants,
        ARRAY(SELECT name FROM workspaces WHERE id IN (TABLE lost) ORDER BY name) AS workspaces,
        ARRAY(SELECT name FROM branches WHERE id IN (TABLE lost) ORDER BY name) AS branches`.execute(services.catalog);
    return rows[0] as z.infer<typeof reply>;
  },
});
