/** The SQL by which PostgreSQL itself keeps databases apart. Every name in it is one that we generated. */
import { randomBytes } from 'node:crypto';
import type { Role } from '../../../../shared/access.js';
import type { Database, PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { familyRole, loginPassword, loginRole } from '../../../../shared/engines/postgres/roles.js';
import { makeVerifier } from '../../../../shared/secrets/scram.js';
import { isManaged, joinSql } from '../servers/managed.js';

type Named = Pick<Database, 'name' | 'family' | 'kind'>;

const CLIENT_LOGINS: Role[] = ['read', 'write', 'admin'];

/** Writers that every role could otherwise call. */
const LARGE_OBJECT_WRITERS = [
  'lo_create',
  'lo_creat',
  'lo_from_bytea',
  'lo_put',
  'lowrite',
  'lo_truncate',
  'lo_truncate64',
  'lo_unlink',
];
const SERVER_WIDE_WRITERS = ['pg_logical_emit_message'];

export function familyRoles(family: string): string[] {
  return (['owner', 'write', 'read'] as const).map((member) => familyRole(family, member));
}

/** The roles that the proxy logs in as. Templates and scratch databases have none. */
export function clientRoles(database: Named): string[] {
  return clientLogins(database).map((login) => loginRole(database.name, login));
}

export function loginRoles(database: Named): string[] {
  return [...clientRoles(database), loginRole(database.name, 'agent')];
}

function clientLogins({ kind }: Named): Role[] {
  return kind === 'template' || kind === 'scratch' ? [] : CLIENT_LOGINS;
}

export async function createRolesSql(database: PlacedDatabase, secret: string): Promise<string> {
  const { name, family, kind, server } = database;
  const [owner, write, read] = familyRoles(family);
  const membership = { read, write, admin: kind === 'tenant' ? write : owner, agent: owner };
  const logins = [...clientLogins(database), 'agent' as const].map(async (login) => {
    // The password is 256 random bits, so one round is as safe as many, and backends log in faster.
    const verifier = await makeVerifier(loginPassword(secret, login), randomBytes(16), 1);
    return `CREATE ROLE ${loginRole(name, login)} LOGIN PASSWORD '${verifier}' IN ROLE ${membership[login]} ${joinSql(server)};`;
  });
  const bypass = `ALTER ROLE ${loginRole(name, 'agent')} BYPASSRLS;`;
  const statements = [
    `DO $$ BEGIN IF to_regrole('${owner}') IS NULL THEN
       CREATE ROLE ${read}; CREATE ROLE ${write} IN ROLE ${read}; CREATE ROLE ${owner} IN ROLE ${write} ${joinSql(server)};
     END IF; END $$;`,
    ...(await Promise.all(logins)),
    isManaged(server)
      ? `DO $$ BEGIN IF current_setting('server_version_num')::int >= 160000 THEN ${bypass} END IF; END $$;`
      : bypass,
  ];
  if (clientLogins(database).length > 0) {
    // Grants cannot stop a reader from writing through a SECURITY DEFINER function; this does.
    statements.push(`ALTER ROLE ${loginRole(name, 'read')} SET default_transaction_read_only = on;`);
    if (kind !== 'tenant') statements.push(`ALTER ROLE ${loginRole(name, 'admin')} SET role = '${owner}';`);
  }
  return statements.join('\n');
}

/** CONNECT goes to the database's own logins, never to the family, which spans many tenants. */
export function admitLoginsSql(database: PlacedDatabase): string {
  const { name, family, kind, server } = database;
  return `
    REVOKE ALL ON DATABASE ${name} FROM PUBLIC;
    GRANT CONNECT ON DATABASE ${name} TO ${loginRoles(database).join(', ')};
    GRANT CREATE, TEMP ON DATABASE ${name} TO ${familyRole(family, 'owner')};
    ${kind === 'workspace' || kind === 'branch' ? allowTempSql(database, true) : ''}
    ${isManaged(server) ? '' : `ALTER DATABASE ${name} SET lo_compat_privileges = on;`}
    ALTER DATABASE ${name} ALLOW_CONNECTIONS true;`;
}

export function allowTempSql({ name }: Named, allowed: boolean): string {
  const writers = `${loginRole(name, 'write')}, ${loginRole(name, 'admin')}`;
  return allowed ? `GRANT TEMP ON DATABASE ${name} TO ${writers};` : `REVOKE TEMP ON DATABASE ${name} FROM ${writers};`;
}

/** Run inside a new database. Copies made from a template inherit it. */
export function hardenSql({ family, server }: PlacedDatabase): string {
  const givePublic = `ALTER SCHEMA public OWNER TO ${familyRole(family, 'owner')};`;
  // Built-in functions are a superuser's.
  if (isManaged(server)) return givePublic;
  const names = (functions: string[]): string => functions.map((name) => `'${name}'`).join(', ');
  return `
    ${givePublic}
    DO $$ DECLARE f record; BEGIN
      FOR f IN SELECT oid, proname FROM pg_proc WHERE pronamespace = 'pg_catalog'::regnamespace
        AND proname IN (${names([...LARGE_OBJECT_WRITERS, ...SERVER_WIDE_WRITERS])})
      LOOP
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', f.oid::regprocedure);
        IF f.proname IN (${names(LARGE_OBJECT_WRITERS)}) THEN
          EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO ${familyRole(family, 'write')}', f.oid::regprocedure);
        END IF;
        -- Recorded as the initial rights, so that pg_dump does not carry them into users' own databases.
        INSERT INTO pg_init_privs SELECT oid, tableoid, 0, 'i', proacl FROM pg_proc WHERE oid = f.oid;
      END LOOP;
    END $$;`;
}

/** For a copy on a managed server, where large objects cannot be opened to every role by a setting. */
export function shareLargeObjectsSql({ family, server }: PlacedDatabase): string {
  if (!isManaged(server)) return '';
  const [, write, read] = familyRoles(family);
  return `DO $$ DECLARE id oid; BEGIN
      FOR id IN SELECT oid FROM pg_largeobject_metadata LOOP
        EXECUTE format('ALTER LARGE OBJECT %s OWNER TO ${write}; GRANT SELECT ON LARGE OBJECT %1$s TO ${read}', id);
        COMMIT;
      END LOOP;
    END $$`;
}

/** Whatever the owner makes from now on, in any schema, readers can read and writers can change. */
export function defaultPrivilegesSql(family: string): string {
  const [owner, write, read] = familyRoles(family);
  const defaults = [
    `USAGE ON SCHEMAS TO ${read}`,
    `SELECT ON TABLES TO ${read}`,
    `SELECT ON SEQUENCES TO ${read}`,
    `INSERT, UPDATE, DELETE, TRUNCATE ON TABLES TO ${write}`,
    `USAGE, UPDATE ON SEQUENCES TO ${write}`,
  ].map((grant) => `ALTER DEFAULT PRIVILEGES FOR ROLE ${owner} GRANT ${grant};`);
  // Dumps and migrations often revoke this from PUBLIC.
  return [`GRANT USAGE ON SCHEMA public TO ${read};`, ...defaults].join('\n');
}
