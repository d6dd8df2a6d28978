import { text } from '../define.js';
import { CommandError } from '../exit.js';
import type { Session } from '../session.js';

export const blueprintFlag = text('--blueprint <name>', "Which of the tenant's databases, if it has several");

/** The named blueprint, or else the tenant's only one. */
export async function blueprintOf(session: Session, id: string, named: string | undefined): Promise<string> {
  if (named) return named;
  const names = (await session.api.get('/tenants/{id}', { path: { id } })).databases.map(({ blueprint }) => blueprint);
  if (names[0] && names.length === 1) return names[0];
  throw new CommandError(`Tenant "${id}" has the databases ${names.join(', ')}; choose one with --blueprint.`);
}
