import { isLoopback } from '../../shared/addresses.js';
import { adminSpeaksTls } from '../../shared/config/config.js';
import type { OpenRequest } from './route.js';

/** This server's origin, as the caller reached it. */
export function originOf({ services, http }: Pick<OpenRequest, 'services' | 'http'>): URL {
  const secure = adminSpeaksTls(services.config) || http.req.header('x-forwarded-proto') === 'https';
  return new URL(`${secure ? 'https' : 'http'}://${new URL(http.req.url).host}`);
}

export function isLoopbackUrl({ hostname }: URL): boolean {
  return isLoopback(hostname.replace(/^\[|\]$/g, ''));
}

/** Every name of loopback counts as the same host. */
export function isSameServer(a: URL, b: URL): boolean {
  return (
    a.origin === b.origin || (isLoopbackUrl(a) && isLoopbackUrl(b) && a.protocol === b.protocol && a.port === b.port)
  );
}
