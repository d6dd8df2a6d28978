import { isIPv4 } from 'node:net';
import ipaddr from 'ipaddr.js';

/** The canonical form of a CIDR block or single address, or undefined when the text is neither. */
export function normalizeCidr(text: string): string | undefined {
  const [address = '', bits, ...rest] = text.trim().split('/');
  const valid = ipaddr.IPv4.isValidFourPartDecimal(address) || ipaddr.IPv6.isValid(address);
  if (!valid || rest.length > 0 || address.includes('%') || (bits !== undefined && !/^\d{1,3}$/.test(bits))) {
    return undefined;
  }
  const parsed = ipaddr.process(address);
  const [family, width] = parsed.kind() === 'ipv4' ? [ipaddr.IPv4, 32] : [ipaddr.IPv6, 128];
  const mappedBits = parsed.kind() === 'ipv4' && address.includes(':') ? 96 : 0;
  const prefix = bits === undefined ? width : Number(bits) - mappedBits;
  if (prefix < 0 || prefix > width) return undefined;
  return `${family.networkAddressFromCIDR(`${parsed}/${prefix}`)}/${prefix}`;
}

/** An address as people write it: `::ffff:10.0.0.1`, which a dual-stack socket reports, becomes `10.0.0.1`. */
export function normalizeAddress(address: string): string | undefined {
  if (isIPv4(address)) return address;
  const bare = address.replace(/%.*$/, '');
  return ipaddr.isValid(bare) ? ipaddr.process(bare).toString() : undefined;
}

/** Compiles normalized CIDR blocks into a test. Text that is no address matches nothing. */
export function cidrMatcher(cidrs: readonly string[]): (address: string) => boolean {
  const blocks = cidrs.map((cidr) => ipaddr.parseCIDR(cidr));
  return (address) => {
    if (blocks.length === 0 || !ipaddr.isValid(address)) return false;
    const parsed = ipaddr.process(address);
    return blocks.some(([network, bits]) => network.kind() === parsed.kind() && parsed.match(network, bits));
  };
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || (ipaddr.isValid(host) && ipaddr.process(host).range() === 'loopback');
}

/** A host as it stands in a URL: IPv6 addresses need brackets. */
export function urlHost(host: string): string {
  return host.includes(':') ? `[${host}]` : host;
}
