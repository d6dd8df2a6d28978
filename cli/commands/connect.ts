import type { Command } from 'commander';
import { routeName } from '../../shared/catalog/names.js';
import { TenantryError } from '../../shared/client/error.js';
import { text, toggle, verb } from '../define.js';
import { toolsFor } from '../engines/index.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';

interface Urls {
  connection_string: string;
  direct_connection_string: string;
  /** As on the wire. */
  name: string;
}

export function addConnectCommand(program: Command): void {
  verb(program, 'connect <name> [shell-arguments...]', {
    about: "Open the engine's own shell on a tenant, a workspace or a branch",
    examples: ['connect acme', 'connect shop__acme', "connect shop -- -c 'SELECT 1'", 'connect main --print'],
    flags: {
      blueprint: text('--blueprint <name>', "Which of a tenant's databases"),
      direct: toggle('--direct', 'Use the port with one backend per client'),
      print: toggle('--print', 'Print the connection string instead'),
    },
    async run(session, [name, shellArguments], flags) {
      const urls = await findDatabase(session, flags.blueprint ? `${flags.blueprint}__${name}` : name);
      const url = flags.direct ? urls.direct_connection_string : urls.connection_string;
      if (flags.print) session.show({ connection_string: url }, url);
      else process.exitCode = await toolsFor(new URL(url)).runShell(new URL(url), shellArguments);
    },
  });
}

/** A name as on the wire says what it is. A bare one is looked for among all three kinds. */
async function findDatabase(session: Session, name: string): Promise<Urls> {
  const [blueprint, tenant] = name.split('__');
  if (tenant) return only(name, await ofTenant(session, tenant, blueprint));
  const [, bare = name, kind] = /^(.+)_(workspace|branch)$/.exec(name) ?? [];
  const found = await Promise.all([
    unlessAbsent(ofTenant(session, name)),
    unlessAbsent(ofWorkspace(session, kind === 'workspace' ? bare : name)),
    unlessAbsent(ofBranch(session, kind === 'branch' ? bare : name)),
  ]);
  return only(name, found.flat());
}

function only(name: string, [found, ...others]: Urls[]): Urls {
  if (!found)
    throw new CommandError(
      `This project has no tenant, workspace or branch "${name}" that you can reach.`,
      EXIT.notFound,
    );
  if (others.length === 0) return found;
  const names = [found, ...others].map((each) => each.name);
  throw new CommandError(`"${name}" could mean ${names.join(' or ')}; give one of those.`);
}

function unlessAbsent(lookup: Promise<Urls[]>): Promise<Urls[]> {
  return lookup.catch((error: unknown) => {
    if (error instanceof TenantryError && (error.code === 'not_found' || error.code === 'scope_denied')) return [];
    throw error;
  });
}

async function ofTenant(session: Session, id: string, blueprint?: string): Promise<Urls[]> {
  const { status, databases } = await session.api.get('/tenants/{id}', { path: { id } });
  return databases
    .filter((database) => !blueprint || database.blueprint === blueprint)
    .map(({ connection, blueprint }) => {
      if (!connection) throw new CommandError(`Tenant "${id}" is ${status}, and takes no connections.`, EXIT.conflict);
      return { ...connection, name: routeName.tenant(blueprint, id) };
    });
}

async function ofWorkspace(session: Session, id: string): Promise<Urls[]> {
  return [{ ...(await session.api.get('/workspaces/{id}', { path: { id } })), name: routeName.workspace(id) }];
}

async function ofBranch(session: Session, name: string): Promise<Urls[]> {
  const branch = await session.api.get('/projects/{id}/branches/{name}', {
    path: { ...(await session.project()), name },
  });
  return [
    {
      connection_string: branch.database_url,
      direct_connection_string: branch.direct_url,
      name: routeName.branch(name),
    },
  ];
}
