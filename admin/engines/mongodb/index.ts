import { MONGODB } from '../../../shared/engines/mongodb/descriptor.js';
import { ApiError } from '../../../shared/errors.js';
import type { Engine } from '../../engine.js';
import { databases } from './databases/index.js';
import { withEngineErrors } from './errors.js';
import { queries } from './queries/index.js';
import { schema } from './schema/index.js';
import { servers } from './servers/index.js';

function missing<Facet extends object>(what: string): Facet {
  return new Proxy({} as Facet, {
    get(): never {
      throw new ApiError('bad_request', `MongoDB has no ${what} yet.`);
    },
  });
}

export const mongodb: Engine = {
  descriptor: MONGODB,

  servers: withEngineErrors(servers),
  databases: withEngineErrors(databases),
  schema,
  replication: missing('moves'),
  dumps: missing('backups'),
  queries,

  subjects: [],
};
