import type { Imports } from '../../../engine/imports.js';
import { withEngineErrors } from '../errors.js';
import { type MongoSource, sourceLogin } from './login.js';
import { readSchema } from './schema.js';
import { withSource } from './split/split.js';

export const imports: Imports<MongoSource, { collections: string }> = {
  login: sourceLogin,
  jsonField: 'collections',
  ...withEngineErrors({ readSchema, withSource }),
};
