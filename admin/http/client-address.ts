import ipaddr from 'ipaddr.js';
import { normalizeAddress } from '../../shared/addresses.js';

/**
 * The client's address: the peer's, unless that is a trusted proxy. Each proxy appends the address it saw,
 * so the list is read from its end, and what stands before the first untrusted hop is the client's own invention.
 */
export function clientAddress(
  peer: string | undefined,
  forwardedFor: string | undefined,
  isTrusted: (address: string) => boolean,
): string {
  let address = normalizeAddress(peer ?? '') ?? '';
  const hops = forwardedFor?.split(',') ?? [];
  while (hops.length > 0 && isTrusted(address)) {
    const earlier = normalizeAddress(withoutPort(hops.pop()?.trim() ?? ''));
    if (!earlier) break;
    address = earlier;
  }
  return address;
}

function withoutPort(hop: string): string {
  return hop.replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2');
}

/** What limits count by. One IPv6 client has a whole /64 to pick addresses from. */
export function networkOf(address: string): string {
  return address.includes(':') ? ipaddr.IPv6.networkAddressFromCIDR(`${address}/64`).toString() : address;
}
