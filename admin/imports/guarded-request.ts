import http from 'node:http';
import https from 'node:https';
import { isIP, type LookupFunction } from 'node:net';

export function hostOf(url: URL): string {
  return url.hostname.replace(/^\[|\]$/g, '');
}

/** Sends a request to a user's URL, at `addresses` that the guard has passed. It follows no redirect. */
export function requestAt(
  url: URL,
  addresses: string[],
  { headers, signal, body }: { headers: Record<string, string>; signal: AbortSignal; body?: string },
): Promise<http.IncomingMessage> {
  const answers = addresses.map((address) => ({ address, family: isIP(address) }));
  const lookup: LookupFunction = (_, { all }, answer) =>
    process.nextTick(() => (all ? answer(null, answers) : answer(null, addresses[0] ?? '', answers[0]?.family)));
  const method = body === undefined ? 'GET' : 'POST';
  const options = { method, lookup, signal, agent: false, headers: { ...headers, 'user-agent': 'tenantry' } };
  return new Promise((resolve, reject) => {
    (url.protocol === 'https:' ? https : http).request(url, options, resolve).on('error', reject).end(body);
  });
}
