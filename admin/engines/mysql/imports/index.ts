import type { Imports } from '../../../engine/imports.js';
import type { SourceLogin } from '../../../imports/source-login.js';
import { withSource } from './data/split.js';
import { applySchema } from './schema/apply.js';
import { schemaOf } from './schema/sources.js';
import { sourceLogin } from './source/login.js';

export const imports: Imports<SourceLogin> = {
  login: sourceLogin,
  readSchema: async (services, source) => applySchema(services, await schemaOf(services, source)),
  withSource,
};
