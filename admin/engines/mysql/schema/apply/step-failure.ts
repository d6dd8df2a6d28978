import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { messageOf } from '../../../../../shared/errors.js';
import { excerpt } from '../../../../blueprints/phrases.js';
import { StepFailure } from '../../../../engine/schema.js';
import { errnoOf, isUnreachable } from '../../errors.js';

/** A lock that was not had in time, and a deadlock. */
const BUSY = [1205, 1213];

export class FailedStep extends StepFailure {
  readonly sqlstate: string | undefined;

  constructor(
    readonly step: Step,
    cause: unknown,
  ) {
    const errno = errnoOf(cause) ?? 0;
    super(BUSY.includes(errno) ? 'busy' : 'rejected', explain(step, errno, messageOf(cause)), String(errno));
    this.sqlstate = (cause as { sqlState?: string }).sqlState;
  }

  describe(): string {
    return `${excerpt(this.step.sql)} failed: ${this.message} (error ${this.code})`;
  }
}

/** Only a server's own refusal shows that the step has not run. */
export function blame(step: Step): (error: unknown) => never {
  return (error) => {
    throw isUnreachable(error) || !errnoOf(error) ? error : new FailedStep(step, error);
  };
}

/** MySQL quotes rows' values. They are a tenant's, and stay out of deployments' records and the log. */
function explain({ kind, sql }: Step, errno: number, message: string): string {
  const key = /^Duplicate entry .* for key '(.*)'$/s.exec(message)?.[1];
  if (key !== undefined) {
    const columns = kind === 'schema' ? /\b(?:unique|primary)\b[^(]*(\((?:[^()]|\([^()]*\))*\))/i.exec(sql)?.[1] : '';
    return `rows ${kind === 'schema' ? 'are' : 'would be'} duplicated in ${columns || 'the columns'} of key ${key}`;
  }
  if (errno === 1138) return 'rows have no value in a column that is made NOT NULL';
  return message
    .replace(/( value:? |string:? )'.*'(?= for | at row|$)/s, "$1'…'")
    .replace(/^(Table has no partition for value|Foreign key constraint for table).*/s, '$1 …');
}
