import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { CODE } from '../../../../../shared/engines/mongodb/errors.js';
import { excerpt } from '../../../../blueprints/phrases.js';
import { StepFailure } from '../../../../engine/schema.js';
import { isUnreachable } from '../../errors.js';

/** LockTimeout, LockBusy, WriteConflict, ConflictingOperationInProgress, and an index that is being built. */
const BUSY = [CODE.MaxTimeMSExpired, CODE.TemporarilyUnavailable, 24, 46, 112, 117, 12586, 12587];
const CONVERSION_FAILURE = 241;

/** A server's refusal of a command or of one of its statements, or ours in its place. */
export class Rejection extends Error {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

export class FailedStep extends StepFailure {
  readonly sqlstate = undefined;

  constructor(
    readonly step: Step,
    { code, message }: Rejection,
  ) {
    super(BUSY.includes(code) ? 'busy' : 'rejected', explain(code, message), String(code));
  }

  describe(): string {
    return `${excerpt(this.step.sql)} failed: ${this.message} (error ${this.code})`;
  }
}

export function isRejection(error: unknown): error is Rejection {
  return error instanceof Error && typeof (error as Rejection).code === 'number' && !isUnreachable(error);
}

export function blame(step: Step): (error: unknown) => never {
  return (error) => {
    throw isRejection(error) ? new FailedStep(step, error) : error;
  };
}

/** MongoDB quotes documents' values. They are a tenant's, and stay out of deployments' records and the log. */
export function explain(code: number, message: string): string {
  const index = /^.*?E11000 .*? index: (.*?) (?:collation|dup key): /s.exec(message)?.[1];
  if (index !== undefined) return `documents are or would be duplicated in unique index ${index}`;
  const cause = message.replace(/^(?:[^{]*?:: caused by :: )+/, '');
  if (code === CONVERSION_FAILURE) return 'a value cannot be converted to the type that is asked for';
  return cause.replace(/\{.*\}|\[.*\]|".*"|(?<=string |value:? )'.*'/gs, '…').replace(/\.$/, '');
}
