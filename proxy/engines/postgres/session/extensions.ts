/** A CREATE EXTENSION that the operator allows runs as a block, which can call on the superuser's function. */
import { readExtension } from '../../../../shared/engines/postgres/extensions.js';
import type { Sql } from '../sql/sql.js';
import { replaceStatements } from './stand-ins.js';

export function withAllowedExtensions(sql: Sql, allowed: string[]): string | undefined {
  return replaceStatements(sql, 'CREATE EXTENSION', (statement) => {
    const extension = readExtension(statement);
    return extension && allowed.includes(extension.name) ? extension.standIn : undefined;
  });
}
