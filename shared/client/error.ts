/** The `code` of a failed admin API call, or the `error` of a failed Data API call, or `network` if no reply came. */
export type ErrorCode =
  | 'bad_request'
  | 'auth_required'
  | 'unauthorized'
  | 'forbidden'
  | 'role_required'
  | 'scope_denied'
  | 'permission_denied'
  | 'not_found'
  | 'method_not_allowed'
  | 'conflict'
  | 'oauth_managed'
  | 'payload_too_large'
  | 'rate_limited'
  | 'internal_error'
  | 'unavailable'
  | 'query_failed'
  | 'row_limit_exceeded'
  | 'query_timeout'
  | 'rate_limit_exceeded'
  | 'network'
  | 'job_failed';

export class TenantryError extends Error {
  override readonly name = 'TenantryError';
  /** The HTTP status, or 0 where no request failed. */
  readonly status: number;
  readonly requestId: string | undefined;
  readonly reason: string | undefined;
  /** Set when PostgreSQL rejected a statement. */
  readonly sqlstate: string | undefined;

  constructor(
    readonly code: ErrorCode,
    message: string,
    /** The whole reply, or the failed job. */
    readonly body: Record<string, unknown> = {},
    response?: Response,
  ) {
    super(message);
    this.status = response?.status ?? 0;
    this.requestId = response?.headers.get('x-request-id') ?? undefined;
    this.reason = typeof body.reason === 'string' ? body.reason : undefined;
    this.sqlstate = typeof body.sqlstate === 'string' ? body.sqlstate : undefined;
  }
}

/** Reads a failure of either API, or of something in front of them. */
export async function errorFrom(response: Response): Promise<TenantryError> {
  const body = ((await response.json().catch(() => undefined)) ?? {}) as Record<string, unknown>;
  const [code, message] = 'message' in body ? [body.error, body.message] : [body.code, body.error];
  if (typeof code === 'string' && typeof message === 'string') {
    return new TenantryError(code as ErrorCode, message, body, response);
  }
  const fallback = `${response.url} answered ${response.status}, and not as Tenantry does; check the URL.`;
  return new TenantryError(response.status >= 502 ? 'unavailable' : 'internal_error', fallback, body, response);
}
