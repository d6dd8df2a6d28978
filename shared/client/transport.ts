import { errorFrom, TenantryError } from './error.js';

const DEFAULT_RETRIES = 3;
/** A longer Retry-After is the caller's to wait out. */
const LONGEST_PAUSE_MS = 10_000;

export interface TransportOptions {
  /** Where the admin port answers, such as `http://localhost:4060`. */
  url: string;
  /** How often a request is sent again when that is safe. The default is 3. */
  retries?: number;
  fetch?: (request: Request) => Promise<Response>;
  /** Reads replies in place of `JSON.parse`, which rounds large numbers inside `json` values. */
  parse?: (json: string) => unknown;
}

export function baseUrl({ url }: TransportOptions): string {
  if (!/^\s*https?:\/\//i.test(url)) throw new TypeError('url must be like http://localhost:4060.');
  return url.trim().replace(/(\/v1)?\/*$/, '');
}

export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const onAbort = (): void => {
      clearTimeout(timer);
      reject(signal?.reason);
    };
    const timer = setTimeout(() => {
      signal?.removeEventListener('abort', onAbort);
      resolve();
    }, ms);
    signal?.addEventListener('abort', onAbort, { once: true });
  });
}

/**
 * Resolves to a successful reply or throws a `TenantryError`. A rate-limited request never ran, so it is always
 * sent again; one that may have run is sent again only if `repeatable`.
 */
export async function send(options: TransportOptions, request: Request, repeatable: boolean): Promise<Response> {
  for (let retry = 0; ; retry++) {
    const isLast = retry >= (options.retries ?? DEFAULT_RETRIES);
    const response = await (options.fetch ?? fetch)(isLast ? request : request.clone()).catch((error: unknown) => {
      request.signal.throwIfAborted();
      return networkError(request, error);
    });
    if (!(response instanceof TenantryError) && response.ok) return response;
    const error = response instanceof TenantryError ? response : await errorFrom(response);
    const asked = response instanceof TenantryError ? 0 : Number(response.headers.get('retry-after')) * 1000;
    const safe = error.status === 429 || (repeatable && (error.code === 'network' || error.code === 'unavailable'));
    if (!safe || isLast || asked > LONGEST_PAUSE_MS) throw error;
    await pause(asked || 100 * 2 ** retry * (1 + Math.random()), request.signal);
  }
}

function networkError(request: Request, error: unknown): TenantryError {
  const { cause, message } = error as { cause?: { code?: string; message?: string }; message?: string };
  const why = cause?.code ?? cause?.message ?? message;
  const { origin, protocol } = new URL(request.url);
  const advice = adviceFor(String(why), protocol);
  const sentence = `Cannot reach Tenantry at ${origin} (${why}).`;
  return new TenantryError('network', advice ? `${sentence} ${advice}` : sentence, { reason: advice && 'tls' });
}

function adviceFor(why: string, protocol: string): string | undefined {
  if (/ALTNAME/.test(why)) return 'Its certificate is for another host; use its TENANTRY_PUBLIC_HOST.';
  if (/^UNABLE_TO_|SELF_SIGNED/.test(why)) return 'To trust its certificate, set NODE_EXTRA_CA_CERTS to its ca.pem.';
  if (/^ERR_SSL_(WRONG_VERSION|PACKET_LENGTH)/.test(why)) return 'It does not speak HTTPS; use http://.';
  return why === 'UND_ERR_SOCKET' && protocol === 'http:' ? 'If it speaks HTTPS, use https://.' : undefined;
}
