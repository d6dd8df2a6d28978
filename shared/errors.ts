/** Every `code` that an HTTP reply can carry. `GET /errors` serves this table. */
export const REPLY_CODES = {
  ok: { status: 200, description: 'The request succeeded.' },
  created: { status: 201, description: 'The resource was created.' },
  bad_request: { status: 400, description: 'The request is malformed, or PostgreSQL rejected its statement.' },
  auth_required: { status: 401, description: 'The Authorization header is missing.' },
  unauthorized: { status: 401, description: 'The credential is unknown, revoked, expired or of the wrong kind.' },
  forbidden: { status: 403, description: 'A plan limit, ownership or the isolation level rules this out.' },
  role_required: { status: 403, description: "The credential's role is too weak for this route." },
  scope_denied: { status: 403, description: "The credential's scope does not reach this resource." },
  permission_denied: { status: 403, description: 'The database refused the statement.' },
  not_found: { status: 404, description: 'The resource does not exist, or belongs to someone else.' },
  method_not_allowed: {
    status: 405,
    description: 'The route exists, but not with this method. Allow lists its methods.',
  },
  conflict: { status: 409, description: "The request conflicts with the resource's present state." },
  oauth_managed: { status: 409, description: 'The key stands for a connected app; disconnect the app instead.' },
  payload_too_large: { status: 413, description: 'The request body is over the size limit.' },
  rate_limited: { status: 429, description: 'Too many requests. Retry-After says when to try again.' },
  internal_error: { status: 500, description: 'A fault in Tenantry. The log has it under the request id.' },
  unavailable: { status: 503, description: 'The catalog or a database server cannot be reached. Try again.' },
} as const;

export type FailureCode = Exclude<keyof typeof REPLY_CODES, 'ok' | 'created'>;

/** A failure whose message and fields are safe to show to an HTTP caller. Any other error becomes a bare 500. */
export class ApiError extends Error {
  constructor(
    readonly code: FailureCode,
    message: string,
    readonly fields: Record<string, unknown> = {},
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
  }
}

/** Each engine has its own code for each. `rejected` is an engine's own error, whose class carries the code. */
export type RefusalReason =
  | 'bad-password'
  | 'address-denied'
  | 'forbidden'
  | 'too-many-connections'
  | 'limit-exceeded'
  | 'timed-out'
  | 'unavailable'
  | 'unreachable'
  | 'terminated'
  | 'malformed'
  | 'internal'
  | 'rejected';

/** An error that is safe to show to a database's client. Any other error reaches only the log. */
export class Refusal extends Error {
  constructor(
    readonly reason: RefusalReason,
    message: string,
    readonly hint?: string,
  ) {
    super(message);
  }
}

/** A problem that the operator can mend. The command prints the message as one sentence, with no stack trace. */
export class SetupError extends Error {}

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return storable(error instanceof Error ? error.message : String(error));
}

/** A message may quote a user's bytes, and the catalog takes neither NUL nor half of a surrogate pair. */
export function storable(message: string): string {
  return message.replace(/[\0\p{Surrogate}]/gu, '\ufffd');
}

/** An error's message without its full stop, to stand inside a sentence. */
export function clauseOf(error: unknown): string {
  return messageOf(error).replace(/\.$/, '');
}

/** The code that a database server gave an error, or the name of a system error such as `ECONNREFUSED`. */
export function codeOf(error: unknown): string | undefined {
  const code: unknown = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function rateLimited(cause: string, waitMs: number): ApiError {
  const seconds = Math.max(1, Math.ceil(waitMs / 1000));
  return new ApiError('rate_limited', `${cause}; try again in ${seconds} s.`, {}, { 'Retry-After': String(seconds) });
}
