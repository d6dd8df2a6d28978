import type { ContentfulStatusCode } from 'hono/utils/http-status';
import { isLockTableFull, isUnstorable } from '../../shared/catalog/errors.js';
import { ApiError, REPLY_CODES } from '../../shared/errors.js';
import type { Log } from '../../shared/log.js';
import { isOutage } from '../engine/errors.js';
import type { Http } from './route.js';

export function success(http: Http, status: 200 | 201, fields: object): Response {
  return http.json({ success: true, http_status: status, code: status === 201 ? 'created' : 'ok', ...fields }, status);
}

export function failure(http: Http, error: ApiError): Response {
  const status: ContentfulStatusCode = REPLY_CODES[error.code].status;
  const body = { success: false, http_status: status, code: error.code, error: error.message, ...error.fields };
  return http.json(body, status, error.headers);
}

/** What the caller may know of an error. The rest goes to the log, under the request id. */
export function toApiError(error: unknown, http: Http, log: Log): ApiError {
  if (error instanceof ApiError) return error;
  if (isUnstorable(error)) {
    return new ApiError('bad_request', 'The request holds a character that cannot be stored, such as NUL; remove it.');
  }
  const requestId = http.get('requestId');
  log.error({ err: error, requestId }, 'a request failed');
  // A server's lock table is full only until the proxy has ended the client that filled it.
  if (isOutage(error) || isLockTableFull(error)) return unavailable();
  return new ApiError('internal_error', `Tenantry failed on this request; its log has the cause under ${requestId}.`);
}

export function unavailable(): ApiError {
  const message =
    'The catalog or a database server cannot be reached; try again shortly. If it lasts, the operator can see which server is down.';
  return new ApiError('unavailable', message, {}, { 'Retry-After': '1' });
}
