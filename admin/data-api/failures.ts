import type { ContentfulStatusCode } from 'hono/utils/http-status';
import { SQLSTATE } from '../../shared/engines/postgres/sqlstate.js';
import type { ApiError, FailureCode } from '../../shared/errors.js';
import { sqlFailure } from '../engines/postgres/queries/failures.js';
import { toApiError } from '../http/envelope.js';
import type { Http } from '../http/route.js';
import type { Services } from '../services.js';

const STATUSES = {
  bad_request: 400,
  query_failed: 400,
  row_limit_exceeded: 400,
  unauthorized: 401,
  forbidden: 403,
  query_timeout: 408,
  conflict: 409,
  payload_too_large: 413,
  rate_limit_exceeded: 429,
  internal_error: 500,
  unavailable: 503,
} satisfies Record<string, ContentfulStatusCode>;
type DataApiCode = keyof typeof STATUSES;

const FROM_API_CODE: Partial<Record<FailureCode, DataApiCode>> = {
  auth_required: 'unauthorized',
  permission_denied: 'forbidden',
  rate_limited: 'rate_limit_exceeded',
};

/** A failure of `/v1/query` or `/v1/export`, which have a form of their own. */
export class DataApiError extends Error {
  constructor(
    readonly code: DataApiCode,
    message: string,
    readonly fields: Record<string, unknown> = {},
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
  }
}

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

export function failureBody({ code, message, fields }: DataApiError, http: Http): object {
  return { error: code, message, ...fields, request_id: http.get('requestId') };
}

export function failureReply(error: DataApiError, http: Http): Response {
  return http.json(failureBody(error, http), STATUSES[error.code], error.headers);
}

export function timedOut(timeoutMs: number): DataApiError {
  const message = `The query ran over this token's ${timeoutMs} ms and was cancelled; make it cheaper, or raise timeout_ms.`;
  return new DataApiError('query_timeout', message);
}
