/** What ALTER DATABASE, or ALTER ROLE … IN DATABASE, has set. It is kept outside a database, so no copy has it by itself. */
import pg from 'pg';
import { isUnreachable } from '../../../../shared/catalog/errors.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { codeOf } from '../../../../shared/errors.js';
import type { Services } from '../../../services.js';
import { queryServer, withServer } from '../servers/connections.js';
import { clientRoles } from './privileges.js';

/** Each database is given these by its kind. */
const OURS = /^"?(lo_compat_privileges|log_parameter_max_length_on_error)"? /;
/** Their value is a list, whose items are quoted one by one. */
const LISTS = /^(search_path|temp_tablespaces|(session|local)_preload_libraries)$/;
const DUMPED = /^ALTER (?:ROLE (\S+) IN )?DATABASE (\S+) SET (.*)$/s;

const STORED = `
  SELECT rolname AS role, split_part(setting, '=', 1) AS name, substr(setting, strpos(setting, '=') + 1) AS value
  FROM pg_db_role_setting LEFT JOIN pg_roles ON oid = setrole, unnest(setconfig) setting
  WHERE setdatabase = (SELECT oid FROM pg_database WHERE datname = $1)`;

interface Setting {
  database: string;
  /** Whose sessions it is for, if not everyone's. */
  role?: string | null;
  /** Such as `"TimeZone" TO 'UTC'`. */
  assignment: string;
}

/** Gives `to` the settings that `from` has now. */
export async function copySettings(services: Services, from: PlacedDatabase, to: PlacedDatabase): Promise<void> {
  const stored = await queryServer<{ role: string | null; name: string; value: string }>(
    services,
    from.server,
    STORED,
    [from.name],
  );
  const settings = stored.map(({ role, name, value }) => {
    const items = LISTS.test(name) ? splitList(value) : [value];
    const assignment = `${pg.escapeIdentifier(name)} TO ${items.map(pg.escapeLiteral).join(', ') || "''"}`;
    return { database: from.name, role, assignment };
  });
  await apply(services, to, settings);
}

/** Gives `to` the settings among the statements of `pg_restore --create`. */
export function restoreSettings(services: Services, statements: string[], to: PlacedDatabase): Promise<void> {
  const settings = statements.flatMap((statement) => {
    const [, role, database, assignment] = DUMPED.exec(statement) ?? [];
    return database && assignment ? { database, role, assignment } : [];
  });
  return apply(services, to, settings);
}

/** The items of a stored list, such as `"$user", public`. */
export function splitList(value: string): string[] {
  const items = [...value.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g)];
  return items.map(([bare, quoted]) => quoted?.replaceAll('""', '"') ?? bare).filter(Boolean);
}

async function apply(services: Services, to: PlacedDatabase, settings: Setting[]): Promise<void> {
  for (const { database, role, assignment } of settings) {
    const counterpart = role?.replace(database, to.name);
    if (OURS.test(assignment) || (counterpart && !clientRoles(to).includes(counterpart))) continue;
    const statement = `ALTER ${counterpart ? `ROLE ${counterpart} IN ` : ''}DATABASE ${to.name} SET ${assignment}`;
    // A setting that another version of PostgreSQL does not know is no reason to lose the data.
    await withServer(services, to.server, (client) => client.query(statement)).catch((error: unknown) => {
      if (isUnreachable(error) || !/^(22|42)/.test(codeOf(error) ?? '')) throw error;
      const setting = assignment.slice(0, assignment.indexOf(' '));
      services.log.warn({ database: to.name, setting, sqlstate: codeOf(error) }, 'its new server refused a setting');
    });
  }
}
