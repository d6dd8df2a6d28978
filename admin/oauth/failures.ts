import { ApiError, REPLY_CODES } from '../../shared/errors.js';
import { toApiError } from '../http/envelope.js';
import type { Http } from '../http/route.js';
import type { Services } from '../services.js';

/** A 400 with one of OAuth's own error codes, which the API's envelope shows as its `reason`. */
export function refusal(reason: string, message: string): ApiError {
  return new ApiError('bad_request', message, { reason });
}

/** The `onError` of a route that fails as RFC 6749 says. `invalidInput` is its code for a body that does not fit. */
export function failsAsOAuth(
  invalidInput = 'invalid_request',
): (error: unknown, http: Http, services: Services) => Response {
  return (thrown, http, { log }) => {
    const { code, message, fields, headers } = toApiError(thrown, http, log);
    const { status } = REPLY_CODES[code];
    const own = code === 'bad_request' && fields.reason !== 'invalid_input' && fields.reason;
    const passing = status === 429 || status === 503;
    const error = own || (passing ? 'temporarily_unavailable' : status === 500 ? 'server_error' : invalidInput);
    if (http.req.header('accept')?.startsWith('text/html')) return http.text(message, status, headers);
    return http.json({ error, error_description: message }, status, headers);
  };
}
