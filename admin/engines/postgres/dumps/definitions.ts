/** Runs a dump's definitions one by one, since some need a step in between that pg_restore has no room for. */

import { withExtensionRights } from '../../../../shared/engines/postgres/extensions.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { codeOf } from '../../../../shared/errors.js';

import { isStatementFault, type Sessions } from './derived-data.js';
import { definitionsPathSql, pinSearchPaths } from './search-paths.js';

/** pg_dump empties the search path to protect a restoring superuser, and older servers lack `transaction_timeout`. */
const PASSED_OVER = /^(SELECT pg_catalog\.set_config\('search_path'|SET transaction_timeout )/;
const EXTENSION = /^(CREATE|COMMENT ON) EXTENSION /;
/** What a dump begins with. After anything else, an extension's script might run a user's code. */
const BEFORE_USERS_CODE = /^(SET |(CREATE|COMMENT ON) (SCHEMA|COLLATION|EXTENSION) )/;
const ADDS_CONSTRAINT = /^ALTER (TABLE|DOMAIN) .*\sADD CONSTRAINT /s;
const NOT_VALID = 'SELECT oid FROM pg_constraint WHERE NOT convalidated';

/** Every function is left with a search path. Resolves to the SQL, for the superuser, that takes those away. */
export async function runDefinitions(
  sessions: Sessions,
  statements: string[],
  { managed }: { managed: boolean },
): Promise<string> {
  const { owner, superuser } = sessions;
  let unpin = '';
  let hasUsersCode = false;
  await owner.query(await definitionsPathSql(superuser));
  for (const [index, statement] of statements.entries()) {
    if (PASSED_OVER.test(statement)) continue;
    hasUsersCode ||= !BEFORE_USERS_CODE.test(statement);
    await owner.query(withExtensionRights(statement)).catch(async (error: unknown) => {
      // An extension that the owner may not create was put there by the operator.
      const isOperators =
        !hasUsersCode && EXTENSION.test(statement) && codeOf(error) === SQLSTATE.insufficientPrivilege;
      await (isOperators ? superuser.query(statement) : addUntried(sessions, statement, error, managed));
    });
    if (statement.startsWith('CREATE EXTENSION ')) await owner.query(await definitionsPathSql(superuser));
    if (isFunction(statement) && !isFunction(statements[index + 1])) unpin += await pinSearchPaths(superuser);
  }
  await owner.query('RESET search_path; RESET row_security');
  return unpin;
}

function isFunction(statement = ''): boolean {
  return statement.startsWith('CREATE FUNCTION ');
}

/**
 * Rows may break a valid constraint: a check reads other rows, or a trigger has kept a delete from cascading. The copy
 * then gets the same rows under the same constraint, which on a managed server stays NOT VALID.
 */
async function addUntried(
  { owner, superuser }: Sessions,
  statement: string,
  error: unknown,
  managed: boolean,
): Promise<void> {
  if (!isStatementFault(error) || !ADDS_CONSTRAINT.test(statement)) throw error;
  const before = (await superuser.query<{ oid: number }>(NOT_VALID)).rows.map(({ oid }) => oid);
  // A unique key refuses this, and so does a partitioned table's foreign key before PostgreSQL 18.
  await owner.query(`${statement} NOT VALID`).catch(() => Promise.reject(error));
  if (managed) return;
  await superuser.query('UPDATE pg_constraint SET convalidated = true WHERE NOT convalidated AND oid <> ALL($1)', [
    before,
  ]);
}
