/**
 * PostgreSQL lets only a superuser create an untrusted extension. Where the operator allows some, each database has a
 * function of the superuser's that creates those and no others, inside the owner's transaction.
 */
import { Lexer } from './sql/lexer.js';

export const EXTENSIONS_SCHEMA = '_tenantry_extensions';

const LONGEST_STATEMENT = 100_000;
/** Nothing in these can end a quote, in any encoding that a client may use. */
const NAME = String.raw`(\w+|"[^"'\\$]+"|'[^"'\\$]+')`;
const OPTION = new RegExp(` (?:(schema|version) ${NAME}|cascade)`, 'gi');
const CREATE_EXTENSION = new RegExp(
  `^create extension (?:if not exists )?${NAME}(?: with)?((?:${OPTION.source})*)$`,
  'i',
);

/** For the superuser. With no names it only takes the function away. */
export function allowExtensionsSql(names: string[], owner: string): string {
  // A workspace's capture must not take this for a user's change. Only a superuser's server has one.
  const removal = `SELECT pg_advisory_xact_lock(hashtext('${EXTENSIONS_SCHEMA}'));
    SELECT set_config('session_replication_role', 'replica', true) WHERE current_setting('is_superuser')::bool;
    DROP SCHEMA IF EXISTS ${EXTENSIONS_SCHEMA} CASCADE;`;
  if (names.length === 0) return removal;
  return `${removal}
    CREATE SCHEMA ${EXTENSIONS_SCHEMA};
    CREATE FUNCTION ${EXTENSIONS_SCHEMA}.create_allowed(wanted text, space text, release text, cascades bool) RETURNS bool
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    DECLARE
      earlier oid[] := ARRAY(SELECT oid FROM pg_extension);
    BEGIN
      IF (wanted = ANY ('{${names.map((name) => `"${name}"`)}}')) IS NOT TRUE THEN RETURN false; END IF;
      IF NOT cascades AND EXISTS (SELECT FROM pg_available_extension_versions WHERE name = wanted AND schema IS NOT NULL) THEN
        space := NULL;
      ELSIF has_schema_privilege('${owner}', space, 'CREATE') IS NOT TRUE THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied for schema %s', space);
      END IF;
      EXECUTE concat('CREATE EXTENSION ', quote_ident(wanted), ' SCHEMA ' || quote_ident(space),
        ' VERSION ' || quote_literal(release), CASE WHEN cascades THEN ' CASCADE' END);
      -- As with a trusted one, the owner may drop it. No command gives an extension away.
      IF (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
        UPDATE pg_extension SET extowner = '${owner}'::regrole WHERE oid <> ALL (earlier);
      END IF;
      RETURN true;
    END $$;
    REVOKE ALL ON FUNCTION ${EXTENSIONS_SCHEMA}.create_allowed FROM PUBLIC;
    GRANT USAGE ON SCHEMA ${EXTENSIONS_SCHEMA} TO ${owner};
    GRANT EXECUTE ON FUNCTION ${EXTENSIONS_SCHEMA}.create_allowed TO ${owner}`;
}

/** If the statement is a CREATE EXTENSION, its name, and a block that tries it and turns to that function if refused. */
export function readExtension(statement: string): { name: string; standIn: string } | undefined {
  if (statement.length > LONGEST_STATEMENT || !/extension/i.test(statement)) return undefined;
  const bytes = Buffer.from(statement);
  const lexer = new Lexer(bytes);
  const words: string[] = [];
  while (lexer.next() !== 'end' && lexer.token !== ';') words.push(bytes.toString('utf8', lexer.start, lexer.end));
  const text = words.join(' ');
  const [, written, options = ''] = CREATE_EXTENSION.exec(text) ?? [];
  if (!written) return undefined;
  const given = { schema: 'pg_catalog.current_schema()', version: 'NULL', cascade: 'false' };
  for (const [, option, value = ''] of options.matchAll(OPTION)) {
    if (option) given[option.toLowerCase() as 'schema' | 'version'] = `'${unquote(value)}'`;
    else given.cascade = 'true';
  }
  const name = unquote(written);
  const call = `${EXTENSIONS_SCHEMA}.create_allowed('${name}', ${given.schema}, ${given.version}, ${given.cascade})`;
  const standIn = `DO $$ BEGIN ${text}; EXCEPTION WHEN insufficient_privilege THEN
    IF pg_catalog.to_regnamespace('${EXTENSIONS_SCHEMA}') IS NULL THEN RAISE; END IF;
    IF NOT ${call} THEN RAISE; END IF; END $$`;
  return { name, standIn };
}

export function withExtensionRights(statement: string): string {
  return readExtension(statement)?.standIn ?? statement;
}

function unquote(word: string): string {
  return /^["']/.test(word) ? word.slice(1, -1) : word.toLowerCase();
}
