import { createHash } from 'node:crypto';
import type { SplitDialect } from '../../../../imports/split/ownership.js';
import { quoteName } from '../../quote.js';
import { holdsBytes } from '../source/values.js';

export function dialectFor(version: string): SplitDialect {
  // utf8mb4_bin would take "a" and "a " for one.
  const collation = /mariadb/i.test(version) ? 'utf8mb4_nopad_bin' : 'utf8mb4_0900_bin';
  return {
    quote: quoteName,
    exactText: (value, type) =>
      `CONVERT(${holdsBytes(type) ? `LOWER(HEX(${value}))` : value} USING utf8mb4) COLLATE ${collation}`,
    extreme(which, values): string {
      const filled = values.map(
        (value) => `COALESCE(${[value, ...values.filter((other) => other !== value)].join(', ')})`,
      );
      return filled.length > 1 ? `${which}(${filled.join(', ')})` : filled.join();
    },
    // A table may have no key, but a row's owners follow from its foreign keys alone.
    rowId({ name, paths }, alias): [string, string] {
      const keys = paths.flatMap(({ columns }) => columns).map((column) => `${alias}.${quoteName(column)}`);
      const parts = keys.map((key) => `IFNULL(HEX(CAST(${key} AS BINARY)), '-')`);
      return [
        `X'${createHash('sha256').update(name).digest('hex').slice(0, 16)}'`,
        `CAST(UNHEX(SHA2(CONCAT_WS(',', ${parts.join(', ')}), 256)) AS BINARY(32))`,
      ];
    },
    materialized: (query) => `(${query})`,
  };
}
