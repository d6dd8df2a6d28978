import ipaddr from 'ipaddr.js';
import { normalizeCidr } from '../../shared/addresses.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';

/** What may surprise someone who has set these rules. Only the validated request's own text has the blocks as typed. */
export function networkWarnings({ network_mode, allowed_cidrs }: Project, bodyText: string): string[] {
  const typed: string[] = JSON.parse(bodyText).allowed_cidrs ?? [];
  const warnings = typed.flatMap((block) => blockWarning(block.trim()) ?? []);
  if (allowed_cidrs.length === 0 && network_mode !== 'public_all') {
    const ports = network_mode === 'restricted' ? 'either port' : 'the direct port';
    warnings.push(
      `No address is listed, so no client can connect on ${ports}, and those that are connected are cut off.`,
    );
  }
  return warnings;
}

function blockWarning(typed: string): string | undefined {
  const stored = normalizeCidr(typed) as string;
  const [network, bits] = ipaddr.parseCIDR(stored);
  const family = network.kind() === 'ipv4' ? ipaddr.IPv4 : ipaddr.IPv6;
  const last = family.broadcastAddressFromCIDR(stored);
  if (ipaddr.process(typed.replace(/\/.*/, '')).toString() !== network.toString()) {
    return `${typed} is stored as ${stored}, which admits every address from ${network} to ${last}.`;
  }
  return bits === 0 ? `${stored} admits every ${family === ipaddr.IPv4 ? 'IPv4' : 'IPv6'} address.` : undefined;
}
