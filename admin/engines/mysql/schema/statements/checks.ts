/** Which texts can be steps. */

import { CUT_SHORT } from '../../../../../shared/engines/mysql/capture/recorder.js';
import { PROGRESS_TABLE } from '../../../../../shared/engines/mysql/own-table.js';
import { DEFAULT_DIALECT } from '../../../../../shared/engines/mysql/sql/dialect.js';
import { statementKind } from '../../../../../shared/engines/mysql/sql/kinds.js';
import { confineProgram, STORES_CODE } from '../../../../../shared/engines/mysql/sql/programs.js';
import { splitStatements } from '../../../../../shared/engines/mysql/sql/split.js';
import { ApiError, messageOf } from '../../../../../shared/errors.js';
import { excerpt } from '../../../../blueprints/phrases.js';
import { invalidInput } from '../../../../http/input.js';
import { namesOf, tokensOf } from './text.js';

const DATA_STATEMENT = /^(INSERT|REPLACE|UPDATE|DELETE|TRUNCATE|SELECT|CALL|DO)$/;

/** Gives the text to queue. */
export function checkDataStep(sql: string): string {
  const statements = splitStatements(sql).map(({ text }) => text);
  if (statements.length === 0)
    throw invalidInput({ path: ['statement'], message: 'is empty; give SQL that writes rows' });
  const other = statements.find((text) => !DATA_STATEMENT.test(statementKind(text).kind) || namesOwnTable(text));
  if (other !== undefined) {
    throw new ApiError(
      'bad_request',
      `${excerpt(other)} cannot be a data step; use INSERT, REPLACE, UPDATE, DELETE, TRUNCATE, SELECT, CALL or DO on your own tables. ` +
        'Schema changes are queued by running them as ordinary queries.',
    );
  }
  const why = whyNotStep(sql);
  if (why) throw invalidInput({ path: ['statement'], message: why });
  return statements.join(';\n');
}

export function standsAlone(sql: string): boolean {
  if (sql.endsWith(CUT_SHORT) || tokensOf(sql).some(({ type }) => type === '?')) return false;
  return DATA_STATEMENT.test(statementKind(sql).kind);
}

export function whyNotStep(sql: string): string | undefined {
  const kinds = splitStatements(sql).map(({ text }) => ({ text, ...statementKind(text) }));
  if (kinds.length === 0) return 'must hold a statement';
  if (namesOwnTable(sql)) return `must not name ${PROGRESS_TABLE}`;
  for (const { text, kind, need } of kinds) {
    if ((need === 'ddl' || kind === 'TRUNCATE') && kinds.length > 1)
      return `must hold ${kind} alone, since that commits`;
    const setsVariable = kind === 'SET' && tokensOf(text)[1]?.type === 'variable';
    if (!(need === 'ddl' || need === 'temp' || setsVariable || DATA_STATEMENT.test(kind)))
      return `must not hold ${kind}`;
    if (STORES_CODE.test(kind)) return whyNotProgram(text);
  }
  return undefined;
}

function whyNotProgram(sql: string): string | undefined {
  try {
    confineProgram(Buffer.from(sql), DEFAULT_DIALECT);
    return undefined;
  } catch (error) {
    return `must change, since ${messageOf(error)}`;
  }
}

function namesOwnTable(sql: string): boolean {
  return namesOf(tokensOf(sql)).includes(PROGRESS_TABLE);
}
