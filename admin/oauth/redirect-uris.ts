/** A program on the user's machine listens on whichever port is free (RFC 8252). */
const LOOPBACK = /^(http:\/\/(?:localhost|127\.0\.0\.1|\[::1\]))(?::\d+)?(?=[/?]|$)/;
/** What a browser would run or read by itself, in place of handing it to an app. */
const BROWSER_SCHEMES =
  /^(about|blob|chrome.*|data|file|filesystem|ftp|http|intent|javascript|vbscript|view-source|wss?):$/;

export const REDIRECT_URI_RULE = "https, http on loopback or an app's own scheme, with no fragment, user or space";

export function isFitRedirectUri(uri: string): boolean {
  const url = /^[a-z][a-z0-9+.-]+:[!-~]+$/i.test(uri) && !/[#\\]/.test(uri) && URL.parse(uri);
  if (!url || url.username || url.password) return false;
  return LOOPBACK.test(uri) || !BROWSER_SCHEMES.test(url.protocol);
}

export function isRegistered(uri: string, registered: string[]): boolean {
  const withoutPort = (text: string): string => text.replace(LOOPBACK, '$1');
  return isFitRedirectUri(uri) && registered.some((one) => withoutPort(one) === withoutPort(uri));
}
