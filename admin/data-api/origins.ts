const ORIGIN = /^([a-z][a-z0-9+.-]*):\/\/([a-z0-9*_.-]+|\[[0-9a-f:]+\])(?::(\d{1,5}|\*))?$/;
/** One star, in the first label, under a domain that is named in full. */
const WILDCARD_HOST = /^[a-z0-9-]*\*[a-z0-9-]*\.(localhost|[a-z0-9_-]+(\.[a-z0-9_-]+)+)$/;
const DEFAULT_PORTS: Record<string, string> = { http: '80', https: '443' };

/** An allowed origin as browsers would write it, or undefined if it is none. */
export function normalizeOrigin(given: string): string | undefined {
  const text = given.trim().toLowerCase().replace(/\/$/, '');
  if (text === '*') return text;
  const [, scheme, host, port] = ORIGIN.exec(text) ?? [];
  if (!scheme || !host || (host.includes('*') && !WILDCARD_HOST.test(host))) return undefined;
  return `${scheme}://${host}${port && port !== DEFAULT_PORTS[scheme] ? `:${port}` : ''}`;
}

export function matchesOrigin(pattern: string, origin: string): boolean {
  if (pattern === '*' || pattern === origin) return true;
  if (!pattern.includes('*')) return false;
  const [, scheme, host = '', port] = ORIGIN.exec(origin) ?? [];
  const [, wantedScheme, wantedHost = '', wantedPort] = ORIGIN.exec(pattern) ?? [];
  return scheme === wantedScheme && (wantedPort === '*' || port === wantedPort) && matchesHost(wantedHost, host);
}

/** A star that is a whole label stands for any subdomains; one inside a label stays inside it. */
function matchesHost(pattern: string, host: string): boolean {
  const [before = '', after] = pattern.split('*');
  if (after === undefined) return host === pattern;
  if (host.length <= before.length + after.length || !host.startsWith(before) || !host.endsWith(after)) return false;
  return pattern.startsWith('*.') || !host.slice(before.length, -after.length).includes('.');
}
