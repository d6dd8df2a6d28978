import pg from 'pg';
import type { SplitDialect } from '../../../../imports/split/ownership.js';

export const dialect: SplitDialect = {
  quote: pg.escapeIdentifier,
  exactText: (value) => `${value}::text COLLATE "C"`,
  extreme: (which, values) => `${which}(${values.join(', ')})`,
  rowId: (_, alias) => [`${alias}.tableoid`, `${alias}.ctid`],
  materialized: (query) => `MATERIALIZED (${query})`,
};
