import type { ContentfulStatusCode } from 'hono/utils/http-status';
import type { Http } from '../http/route.js';

export const STATUSES = {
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
export type DataApiCode = keyof typeof STATUSES;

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

export function failureBody({ code, message, fields }: DataApiError, http: Http): object {
  return { error: code, message, ...fields, request_id: http.get('requestId') };
}

export function failureReply(error: DataApiError, http: Http): Response {
  return http.json(failureBody(error, http), STATUSES[error.code], error.headers);
}
