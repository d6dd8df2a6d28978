import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { cidrMatcher } from '../../shared/addresses.js';
import { ApiError } from '../../shared/errors.js';

const HOST_NAME = /^[a-z0-9_][a-z0-9_.-]{0,252}$/i;
const GLOBAL_UNICAST = ipaddr.IPv6.parseCIDR('2000::/3');
/** IPv6 blocks that lead to an IPv4 address (NAT64 and 6to4), with the byte at which that address stands. */
const EMBEDDINGS = [
  { block: ipaddr.IPv6.parseCIDR('64:ff9b::/96'), offset: 12 },
  { block: ipaddr.IPv6.parseCIDR('2002::/16'), offset: 2 },
];
/** Azure serves its platform's own endpoints at this address, which looks public. */
const PLATFORM_ADDRESS = '168.63.129.16';

/** Whether an import or a webhook may connect to this IP address: a public one, or one in the `allowed` blocks. */
export function mayReach(address: string, allowed: readonly string[]): boolean {
  if (!isIP(address) || !ipaddr.isValid(address)) return false;
  if (cidrMatcher(allowed)(address)) return true;
  const parsed = ipaddr.process(address);
  if (parsed instanceof ipaddr.IPv4) return parsed.range() === 'unicast' && parsed.toString() !== PLATFORM_ADDRESS;
  const embedding = EMBEDDINGS.find(({ block }) => parsed.match(block));
  if (!embedding) return parsed.range() === 'unicast' && parsed.match(GLOBAL_UNICAST);
  const inner = parsed.toByteArray().slice(embedding.offset, embedding.offset + 4);
  return mayReach(inner.join('.'), allowed);
}

/** Resolves a host once, and gives those of its addresses that pass. Connect to these, never to the name again. */
export async function checkedAddresses(
  host: string,
  allowed: readonly string[],
  user: 'import' | 'webhook' = 'import',
): Promise<string[]> {
  const passed = (await resolve(host)).filter((address) => mayReach(address, allowed));
  if (passed.length > 0) return passed.sort((a, b) => isIP(a) - isIP(b));
  throw new ApiError(
    'bad_request',
    `The address of "${host}" is not allowed: ${user}s reach loopback, private, link-local and reserved addresses only if the operator lists them in TENANTRY_${user.toUpperCase()}_ALLOW.`,
    { reason: 'address_not_allowed' },
  );
}

async function resolve(host: string): Promise<string[]> {
  if (isIP(host)) return [host];
  if (!HOST_NAME.test(host)) {
    throw new ApiError(
      'bad_request',
      'The host must be one name or IP address; socket paths and lists are not allowed.',
    );
  }
  const found = await lookup(host, { all: true }).catch(() => {
    throw new ApiError('bad_request', `The host "${host}" was not found; check its spelling.`);
  });
  return found.map(({ address }) => address);
}
