/** Which texts can be steps. */

import { splitStatements } from '../../../../../shared/engines/postgres/sql/split.js';
import { ApiError } from '../../../../../shared/errors.js';
import { excerpt } from '../../../../blueprints/phrases.js';
import { invalidInput } from '../../../../http/input.js';
import { outline, wordsOf } from './words.js';

const DATA_STATEMENT = /^(insert|update|delete|merge|truncate|with|select|call|do)\b/;
const ENDS_TRANSACTION = /^(begin|start|commit|end|rollback|abort|savepoint|release|prepare transaction)\b/;

/** A step runs inside a version's transaction, with no client to feed it. Gives the text to queue. */
export function checkDataStep(sql: string): string {
  const statements = splitStatements(sql.replace(/^\uFEFF/, '')).map(({ text }) => text);
  if (statements.length === 0)
    throw invalidInput({ path: ['statement'], message: 'is empty; give SQL that writes rows' });
  const other = statements.find((text) => !DATA_STATEMENT.test(outline(text)));
  if (other === undefined) return statements.join(';\n');
  throw new ApiError(
    'bad_request',
    `${excerpt(other)} cannot be a data step; use INSERT, UPDATE, DELETE, MERGE, TRUNCATE, SELECT, CALL or DO. ` +
      'Schema changes are queued by running them as ordinary queries.',
  );
}

export function standsAlone(sql: string): boolean {
  const hasParameter = [...wordsOf(sql)].some(({ token }) => token === 'parameter');
  return !hasParameter && splitStatements(sql).every(({ text }) => DATA_STATEMENT.test(outline(text)));
}

export function whyNotStep(sql: string): string | undefined {
  const forms = splitStatements(sql).map(({ text }) => outline(text));
  if (forms.length === 0) return 'must hold a statement';
  return forms.some((form) => ENDS_TRANSACTION.test(form)) ? 'must neither begin nor end a transaction' : undefined;
}
