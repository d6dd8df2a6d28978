import type pg from 'pg';
import type { Change } from '../../../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../../../shared/catalog/tables/core.js';
import { familyRole } from '../../../../shared/engines/postgres/roles.js';
import { changesIn } from '../../../blueprints/queue.js';
import { workspaceDatabase } from '../../../blueprints/workspace-store.js';
import type { Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';
import { warningsOf } from './statements/warnings.js';
import { outline } from './statements/words.js';

const MAY_CLOSE_TABLE = /^alter table .*\benable row level security\b|^(create|alter|drop) policy /;

export async function diffWarnings(
  services: Services,
  workspace: Workspace,
  queue: Change[],
  undecided: Change[],
): Promise<string[][]> {
  const { catalog } = services;
  const needsHistory = queue.some(({ statement }) => /\bset\s+not\s+null\b/i.test(statement));
  const sealed = needsHistory ? await changesIn(catalog, workspace.id, 'sealed') : [];
  const warnings = warningsOf(queue, sealed);
  for (const [index, warning] of backfillWarnings(queue, new Set(undecided))) warnings[index]?.push(warning);
  const suspects = queue.filter(({ kind, statement }) => kind === 'schema' && MAY_CLOSE_TABLE.test(outline(statement)));
  if (suspects.length === 0) return warnings;
  const database = await workspaceDatabase(catalog, workspace.id);
  const closed = await withDatabase(services, database, 'superuser', (client) =>
    readClosedTables(client, workspace.family),
  );
  for (const table of closed) {
    const cause = suspects.findLast(({ facts }) =>
      [...(facts.touched ?? []), ...(facts.dropped ?? [])].some(({ identity }) => ` ${identity}`.endsWith(` ${table}`)),
    );
    // A table that was renamed since has no change under its name.
    const renaming = queue.find(
      ({ statement, facts }) => facts.touched?.[0]?.identity === table && /\brename\s+to\b/i.test(statement),
    );
    const change = cause ?? renaming;
    if (change) warnings[queue.indexOf(change)]?.push(closedWarning(table));
  }
  return warnings;
}

/** A step may be kept only as the version is deployed, so the change ahead of it says now what it would wait behind. */
function backfillWarnings(changes: Change[], undecided: Set<Change>): Map<number, string> {
  const found = new Map<number, string>();
  if (undecided.size === 0) return found;
  const all = [...changes, ...undecided].sort((a, b) => a.position - b.position);
  let ahead = -1;
  for (const [index, warnings] of warningsOf(all).entries()) {
    const lock = warnings.find((warning) => warning.includes('as_written'));
    if (!undecided.has(all[index] as Change)) ahead++;
    else if (lock) found.set(ahead, `The data step behind this, if it is kept: ${lock}`);
  }
  return found;
}

function closedWarning(table: string): string {
  return `Row-level security is on for ${table} and no policy admits tenants' clients, so they can neither see nor write its rows. Add a policy.`;
}

/** Tables whose row-level security lets no client of a tenant see a row. The workspace's admin owns them, and sees all. */
async function readClosedTables(client: pg.Client, family: string): Promise<string[]> {
  const { rows } = await client.query<{ identity: string }>(
    `SELECT pg_catalog.format('%s.%I', relnamespace::pg_catalog.regnamespace, relname) AS identity
     FROM pg_catalog.pg_class c WHERE relrowsecurity AND NOT EXISTS (
       SELECT FROM pg_catalog.pg_policy, pg_catalog.unnest(polroles) role WHERE polrelid = c.oid AND polpermissive
         AND CASE role WHEN 0 THEN true ELSE pg_catalog.pg_has_role($1, role, 'USAGE') END)
     ORDER BY 1`,
    [familyRole(family, 'write')],
  );
  return rows.map(({ identity }) => identity);
}
