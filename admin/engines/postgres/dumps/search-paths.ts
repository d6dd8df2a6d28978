/**
 * A function's body finds its names by the caller's search path. But indexes are built, views refreshed and replicated
 * changes applied with an empty one, or from PostgreSQL 17 on with one that no session can change.
 */
import pg from 'pg';
import { splitList } from '../databases/settings.js';

const UNPINNED_FUNCTIONS = `
  SELECT f.oid::regprocedure::text AS name, nspname AS schema
  FROM pg_proc f JOIN pg_namespace n ON n.oid = pronamespace JOIN pg_language l ON l.oid = prolang
  JOIN pg_roles owner ON owner.oid = proowner
  WHERE f.oid >= 16384 AND prokind = 'f' AND lanname NOT IN ('c', 'internal') AND NOT (rolsuper AND prosecdef)
    AND pg_has_role(proowner, 'USAGE')
    AND NOT EXISTS (SELECT FROM unnest(proconfig) setting WHERE starts_with(setting, 'search_path='))`;

const SCHEMAS = `
  SELECT ARRAY(SELECT nspname::text FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema$)'
      ORDER BY nspname <> 'public', nspname) AS schemas,
    (SELECT substr(setting, length('search_path=') + 1)
      FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase, unnest(setconfig) setting
      WHERE datname = current_database() AND setrole = 0 AND starts_with(setting, 'search_path=')) AS configured`;

const WITH_EQUALITY = `
  SELECT DISTINCT nspname FROM pg_operator o JOIN pg_namespace n ON n.oid = oprnamespace
  WHERE o.oid >= 16384 AND oprname = '=' AND nspname <> 'public' ORDER BY 1`;

/**
 * Gives a search path to each function that has none, and resolves to the SQL that takes it away. Its callers' path is
 * not recorded anywhere, so it is the function's own schema, the database's path, `public`, and then all the others.
 */
export async function pinSearchPaths(superuser: pg.Client): Promise<string> {
  const { rows: functions } = await superuser.query<{ name: string; schema: string }>(UNPINNED_FUNCTIONS);
  if (functions.length === 0) return '';
  const pathFor = await readPaths(superuser);
  const pins = functions.map(({ name, schema }) => `ALTER FUNCTION ${name} SET search_path = ${pathFor(schema)};`);
  await superuser.query(pins.join(''));
  return functions.map(({ name }) => `ALTER FUNCTION ${name} RESET search_path;`).join('');
}

/** For a session that reads any table: planning a query reads the bodies of the SQL functions in its indexes. */
export async function wideSearchPathSql(superuser: pg.Client): Promise<string> {
  return `SET search_path = ${(await readPaths(superuser))('public')}`;
}

async function readPaths(superuser: pg.Client): Promise<(ownSchema: string) => string> {
  const { schemas, configured } = (await superuser.query(SCHEMAS)).rows[0];
  const usual = splitList(configured ?? '');
  return (ownSchema) => {
    const first = usual.includes(ownSchema) ? [] : [ownSchema];
    return [...new Set<string>([...first, ...usual, ...schemas])].map(pg.escapeLiteral).join(', ');
  };
}

/**
 * The search path under which a dump's definitions mean what they did. pg_dump cannot name the operator behind NULLIF,
 * IS DISTINCT FROM or JOIN USING, which for a type such as citext or hstore is in the extension's schema.
 */
export async function definitionsPathSql(superuser: pg.Client): Promise<string> {
  const { rows } = await superuser.query<{ nspname: string }>(WITH_EQUALITY);
  return `SET search_path = ${['public', ...rows.map(({ nspname }) => pg.escapeIdentifier(nspname))].join(', ')}`;
}
