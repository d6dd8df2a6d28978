/** What registering a server and changing its URL have in common. */
import { z } from 'zod';
import type { ServerLogin } from '../../shared/catalog/server-address.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { ApiError, messageOf } from '../../shared/errors.js';
import type { Inspection } from '../engine/servers.js';
import type { Engine } from '../engine.js';
import { invalidInput } from '../http/input.js';

export const serverFields = {
  url: z
    .string()
    .max(2_000)
    .describe(
      'Of a superuser, or on PostgreSQL a role with enough rights; there it may list several hosts. TLS is required off this host unless it says sslmode=disable',
    ),
  ca: z
    .string()
    .max(100_000)
    .includes('-----BEGIN CERTIFICATE-----', 'must be a PEM certificate')
    .overwrite((text) => `${text.trim()}\n`),
  max_backends: z.int().min(1).max(100_000),
};

export function readLogin(engine: Engine, url: string): ServerLogin {
  try {
    return engine.servers.parseUrl(url);
  } catch (error) {
    throw invalidInput({ path: ['url'], message: `cannot be used, since ${messageOf(error)}` });
  }
}

/** Throws the 400 that lists what the server must change. Resolves to warnings. */
export async function requireFit(inspection: Inspection, kind: Server['kind']): Promise<string[]> {
  const { missing, warnings } = await inspection.checkRequirements();
  if (missing.length === 0) {
    const tried = await inspection.tryPrograms(kind);
    missing.push(...tried.missing);
    warnings.push(...tried.warnings);
  }
  if (missing.length === 0) return warnings;
  throw new ApiError('bad_request', `This server cannot take tenants yet: ${missing.join('; ')}.`, {
    reason: 'server_unfit',
    missing,
  });
}

/** Only a superuser can take over the databases and roles that another login has made. */
export function canTakeOver(
  server: Pick<Server, 'superuser' | 'lacks'>,
  { login, lacks }: Pick<Inspection, 'login' | 'lacks'>,
): boolean {
  return !lacks?.includes('superuser') || (server.lacks.includes('superuser') && login.user === server.superuser);
}

/** What was asked for, as far as there is room. */
export function grantBackends(budget: number, wanted: number | undefined, warnings: string[]): number {
  if (wanted === undefined || wanted <= budget) return wanted ?? budget;
  warnings.push(`max_backends is ${budget}, since max_connections leaves room for no more.`);
  return budget;
}
