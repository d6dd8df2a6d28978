import { denyAccess, type Grant } from '../../../../shared/access.js';
import { CommandError } from '../../../../shared/engines/mongodb/errors.js';
import type { Command } from '../../../../shared/engines/mongodb/messages.js';
import { Refusal } from '../../../../shared/errors.js';
import type { Login } from '../../../clients/session.js';
import { overQuotaText, type Route } from '../../../routing/route.js';
import { type Reach, serverWide } from './reach.js';

/** Why a client's role may not run a command. The server's roles would stop most of it too, less helpfully. */
export function refuseRole({ grant, route, source }: Login, command: Command, { need }: Reach): Refusal | undefined {
  const denial = denyAccess(grant, route.current, source === 'api' ? 'http' : 'wire', need);
  if (!denial) return undefined;
  if (need === 'server') return serverWide(command.name);
  const what = command.fields.get('bypassDocumentValidation')?.isSet ? 'bypassDocumentValidation' : command.name;
  return denial === 'ddl-on-tenant' ? ddlOnTenant(route.current, what) : roleTooWeak(grant, what, need);
}

export function ddlOnTenant(route: Route, what: string, otherwise = ''): Refusal {
  const [blueprint] = route.name.split('__');
  const hint = `Change the schema in the workspace's database, ${blueprint}_workspace, then run: tenantry deploy ${blueprint}.`;
  return new Refusal('forbidden', `DDL not allowed on tenant databases: ${what}`, hint + otherwise);
}

export function checkQuota(route: Route, command: Command): void {
  if (!route.overQuota) return;
  const { cause, hint } = overQuotaText(route);
  throw new CommandError('OutOfDiskSpace', `${command.name} is refused: ${cause}`, hint);
}

function roleTooWeak({ role }: Grant, what: string, need: string): Refusal {
  const hint = `Use a password or key with role ${need === 'ddl' ? 'admin' : 'write'}.`;
  return new Refusal('forbidden', `role ${role} is not authorized to run ${what}`, hint);
}
