import { z } from 'zod';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import type { Imports, JsonSchemaSource, SourceLogin } from '../engine/imports.js';
import { engineOf } from '../engine.js';
import { validate } from '../http/input.js';

/** What it says is for the workspace's engine to read. */
export const connectionField = z.union([z.string().max(8192), z.record(z.string(), z.unknown())], {
  error: 'must be a connection string, or an object with host, port, database, user and password',
});

export function importsOf(workspace: Workspace): Imports<SourceLogin, JsonSchemaSource> {
  const { imports, descriptor } = engineOf(workspace);
  if (imports) return imports;
  throw new ApiError('bad_request', `A ${descriptor.database} workspace takes no imports; use its own client.`);
}

export function readLogin(workspace: Workspace, body: object, field = 'connection'): SourceLogin {
  return validate(z.object({ [field]: importsOf(workspace).login }), body)[field] as SourceLogin;
}
