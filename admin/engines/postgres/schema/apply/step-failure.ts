import type pg from 'pg';
import { isUnreachable } from '../../../../../shared/catalog/errors.js';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { codeOf, messageOf } from '../../../../../shared/errors.js';
import { excerpt } from '../../../../blueprints/phrases.js';
import { StepFailure } from '../../../../engine/schema.js';

export const TRIED_TO_COMMIT = '2D000';
const UNSAFE_NEW_ENUM_VALUE = '55P04';

/** A lock that was not had in time, a deadlock, a full lock table, and too many connections. */
const BUSY: (string | undefined)[] = ['55P03', '40P01', '53200', '53300'];

export function isBusy(error: unknown): boolean {
  return BUSY.includes(codeOf(error));
}

export class FailedStep extends StepFailure {
  readonly sqlstate = this.code;
  readonly triedToCommit: boolean;
  readonly usedNewEnumValue: boolean;
  readonly metRowSecurity: boolean;

  constructor(
    readonly step: Step,
    cause: unknown,
  ) {
    const explanation = explain(step, cause as pg.DatabaseError);
    const message = explanation ? `${messageOf(cause)}: ${explanation}` : messageOf(cause);
    super(isBusy(cause) ? 'busy' : 'rejected', message, codeOf(cause), { cause });
    this.triedToCommit = this.code === TRIED_TO_COMMIT;
    this.usedNewEnumValue = this.code === UNSAFE_NEW_ENUM_VALUE;
    this.metRowSecurity = (cause as pg.DatabaseError).routine === 'check_enable_rls';
  }

  describe(): string {
    const why = [faultOfRows(this.cause), this.message].filter(Boolean).join('; ');
    return `${excerpt(this.step.sql)} failed: ${why} (SQLSTATE ${this.code})`;
  }
}

export function blame(step: Step): (error: unknown) => never {
  return (error) => {
    throw isUnreachable(error) ? error : new FailedStep(step, error);
  };
}

/** Says what is wrong with the rows. Their values are a tenant's, and stay out of deployments' records and the log. */
function explain(step: Step, { code, detail, table, column, constraint }: pg.DatabaseError): string | undefined {
  if (code === TRIED_TO_COMMIT) return 'it commits in batches, so deploy the version again, as_written';
  if (!table) return undefined;
  const isSchema = step.kind === 'schema';
  // Under row-level security PostgreSQL gives no key.
  const key = /\((.*?)\)=\(/s.exec(detail ?? '')?.[1] ?? (isSchema ? KEY_IN_STATEMENT.exec(step.sql)?.[1] : undefined);
  const columns = key ? `(${key.trim()})` : `the columns of ${constraint}`;
  const rows = `rows of table ${table}`;
  const have = isSchema ? 'have' : 'would have';
  const explanations: Record<string, string> = {
    '23502': `${rows} ${have} no value in (${column})`,
    '23503': `${rows} ${have} a reference to a missing row, by ${columns}`,
    '23505': `${rows} ${isSchema ? 'are' : 'would be'} duplicated in ${columns}`,
    '23514': `${rows} ${have} values that ${constraint ?? 'the partitions'} cannot accept`,
    '23P01': `${rows} ${have} conflicting values in ${columns}`,
  };
  return explanations[code ?? ''];
}

const KEY_IN_STATEMENT = /\b(?:unique|key|exclude)\b[^(]*\(((?:[^()]|\([^()]*\))*)\)/i;

/** By SQLSTATE. PostgreSQL names the columns only in a detail that also holds a tenant's values, which must not show. */
const FAULTS: Record<string, (columns: string) => string> = {
  '23505': (columns) => `rows are duplicated${columns}`,
  '23P01': (columns) => `rows conflict with each other${columns}`,
  '23503': (columns) => `rows would refer to rows that do not exist${columns && `, by the values${columns}`}`,
};

/** What is wrong with the rows, where PostgreSQL's message leaves that out. */
function faultOfRows(error: unknown): string | undefined {
  const { detail = '' } = (error ?? {}) as { detail?: string };
  const [, columns] = /^[^(]*\((.*?)\)=\(/s.exec(detail) ?? [];
  return FAULTS[codeOf(error) ?? '']?.(columns ? ` in (${columns})` : '');
}
