import { z } from 'zod';
import { requireWorkspace, workspaceDatabase } from '../blueprints/workspace-store.js';
import { withDatabase } from '../engines/postgres/servers/connections.js';
import { route } from '../http/route.js';

const table = z.object({
  /** With its schema, unless that is `public`. */
  name: z.string(),
  schema: z.string(),
  columns: z.array(
    z.object({
      name: z.string(),
      type: z.string(),
      nullable: z.boolean(),
      default: z.string().nullable(),
      primary_key: z.boolean(),
      auto_increment: z.boolean(),
      generated: z.string().nullable(),
      check: z.string().nullable().describe('The checks on this column alone'),
      references: z
        .object({
          schema: z.string(),
          table: z.string(),
          column: z.string(),
          on_delete: z.string(),
          on_update: z.string(),
        })
        .nullable()
        .describe('A foreign key of this column alone'),
    }),
  ),
  indexes: z.array(
    z.object({ name: z.string(), columns: z.array(z.string()), unique: z.boolean(), definition: z.string() }),
  ),
});

const OF_COLUMN = 'pg_constraint WHERE conrelid = c.oid AND conkey = ARRAY[pg_attribute.attnum]';
const actionSql = (code: string): string =>
  `(ARRAY['no action', 'restrict', 'cascade', 'set null', 'set default'])[strpos('arcnd', ${code}::text)]`;

const TABLES = `
  SELECT CASE nspname WHEN 'public' THEN relname::text ELSE nspname || '.' || relname END AS name, nspname AS schema,
    ARRAY(
      SELECT json_build_object('name', attname, 'type', format_type(atttypid, atttypmod), 'nullable', NOT attnotnull,
        'default', CASE WHEN attgenerated = '' THEN pg_get_expr(adbin, adrelid) END, 'auto_increment', attidentity <> '',
        'generated', CASE WHEN attgenerated <> '' THEN pg_get_expr(adbin, adrelid) END,
        'check', (SELECT string_agg(pg_get_expr(conbin, conrelid), ' AND ' ORDER BY conname) FROM ${OF_COLUMN} AND contype = 'c'),
        'references', (
          SELECT json_build_object('schema', pg_namespace.nspname, 'table', target.relname, 'column', key.attname,
            'on_delete', ${actionSql('confdeltype')}, 'on_update', ${actionSql('confupdtype')})
          FROM (SELECT * FROM ${OF_COLUMN} AND conparentid = 0) own JOIN pg_class target ON target.oid = confrelid
          JOIN pg_namespace ON pg_namespace.oid = target.relnamespace
          JOIN pg_attribute key ON key.attrelid = confrelid AND key.attnum = confkey[1] ORDER BY conname LIMIT 1),
        'primary_key', EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p' AND attnum = ANY(conkey)))
      FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
      WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum) AS columns,
    ARRAY(
      SELECT json_build_object('name', i.relname, 'unique', indisunique, 'definition', pg_get_indexdef(i.oid),
        'columns', ARRAY(SELECT pg_get_indexdef(i.oid, n, true) FROM generate_series(1, indnkeyatts) n))
      FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = c.oid ORDER BY i.relname) AS indexes
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind IN ('r', 'p') AND nspname !~ '^pg_' AND nspname NOT IN ('information_schema', '_tenantry')
  ORDER BY nspname <> 'public', nspname, relname`;

export const readTables = route({
  method: 'get',
  path: '/workspaces/{id}/schema',
  summary: "Describe a workspace's tables",
  reach: 'workspace',
  reply: z.object({ tables: z.array(table) }),
  async handle(request) {
    const { services } = request;
    const workspace = await requireWorkspace(request, request.params.id);
    const database = await workspaceDatabase(services.catalog, workspace.id);
    const { rows } = await withDatabase(services, database, 'owner', (client) =>
      client.query<z.infer<typeof table>>(TABLES),
    );
    return { tables: rows };
  },
});
