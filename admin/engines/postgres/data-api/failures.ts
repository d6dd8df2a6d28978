import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import type { ApiError, FailureCode } from '../../../../shared/errors.js';
import { type DataApiCode, DataApiError, STATUSES } from '../../../data-api/failures.js';
import { toApiError } from '../../../http/envelope.js';
import type { Http } from '../../../http/route.js';
import type { Services } from '../../../services.js';
import { sqlFailure } from '../queries/failures.js';

const FROM_API_CODE: Partial<Record<FailureCode, DataApiCode>> = {
  auth_required: 'unauthorized',
  permission_denied: 'forbidden',
  scope_denied: 'forbidden',
  rate_limited: 'rate_limit_exceeded',
};

export function toDataApiError(error: unknown, http: Http, { log }: Services): DataApiError {
  if (error instanceof DataApiError) return error;
  const failure = sqlFailure(error) ?? toApiError(error, http, log);
  const code = codeFor(failure);
  const wait = code === 'rate_limit_exceeded' && { retry_after: Number(failure.headers['Retry-After']) };
  return new DataApiError(code, failure.message, { ...failure.fields, ...wait }, failure.headers);
}

function codeFor({ code, fields: { sqlstate } }: ApiError): DataApiCode {
  if (sqlstate === SQLSTATE.queryCanceled) return 'query_timeout';
  if (code === 'bad_request' && sqlstate) return 'query_failed';
  return FROM_API_CODE[code] ?? (code in STATUSES ? (code as DataApiCode) : 'bad_request');
}

export function timedOut(timeoutMs: number): DataApiError {
  const message = `The query ran over this token's ${timeoutMs} ms and was cancelled; make it cheaper, or raise timeout_ms.`;
  return new DataApiError('query_timeout', message);
}
