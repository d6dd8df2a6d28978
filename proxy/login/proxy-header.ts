/** The PROXY protocol, versions 1 and 2, by which a load balancer names the client behind a connection. */
import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { Refusal } from '../../shared/errors.js';

const V1_SIGNATURE = Buffer.from('PROXY ');
const V1_MAX_BYTES = 107;
const V1_LINE = /^PROXY (?:UNKNOWN(?: .*)?|TCP([46]) (\S+) (\S+) (\d{1,5}) (\d{1,5}))$/;
const V2_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const V2_FIXED_BYTES = 16;
const V2_MAX_BYTES = 4_096;
const V2_LOCAL = 0x20;
const V2_PROXY = 0x21;
const V2_ADDRESS_BYTES: Record<number, number> = { 1: 4, 2: 16 };
const INVALID = new Refusal('malformed', 'invalid PROXY header');

export interface ProxyHeader {
  length: number;
  /** Undefined when the balancer speaks for itself, as in a health check. */
  source: string | undefined;
}

/** Neither a request for TLS nor a TLS record begins with such a byte. */
export function beginsProxyHeader(firstByte: number | undefined): boolean {
  return firstByte === V1_SIGNATURE[0] || firstByte === V2_SIGNATURE[0];
}

/** The header at the start of `bytes`, or undefined while it is incomplete. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader | undefined {
  const signature = bytes[0] === V1_SIGNATURE[0] ? V1_SIGNATURE : V2_SIGNATURE;
  const seen = bytes.subarray(0, signature.length);
  if (!seen.equals(signature.subarray(0, seen.length))) throw INVALID;
  return signature === V1_SIGNATURE ? parseText(bytes) : parseBinary(bytes);
}

function parseText(bytes: Buffer): ProxyHeader | undefined {
  const end = bytes.subarray(0, V1_MAX_BYTES).indexOf('\r\n');
  if (end < 0 && bytes.length < V1_MAX_BYTES) return undefined;
  const [line, family, source, destination, ...ports] = V1_LINE.exec(bytes.toString('latin1', 0, end)) ?? [];
  const isAddress = (text = ''): boolean => isIP(text) === Number(family) && ipaddr.isValid(text);
  const valid = !family || (isAddress(source) && isAddress(destination) && ports.every((port) => Number(port) < 65536));
  if (!line || !valid) throw INVALID;
  return { length: end + 2, source };
}

function parseBinary(bytes: Buffer): ProxyHeader | undefined {
  if (bytes.length < V2_FIXED_BYTES) return undefined;
  const command = bytes.readUInt8(12);
  const length = V2_FIXED_BYTES + bytes.readUInt16BE(14);
  const addressBytes = command === V2_PROXY ? (V2_ADDRESS_BYTES[bytes.readUInt8(13) >> 4] ?? 0) : 0;
  // Two addresses and two ports; what follows them is of no use here.
  const least = V2_FIXED_BYTES + (addressBytes && 2 * addressBytes + 4);
  if ((command !== V2_LOCAL && command !== V2_PROXY) || length < least || length > V2_MAX_BYTES) {
    throw INVALID;
  }
  if (bytes.length < length) return undefined;
  const address = [...bytes.subarray(V2_FIXED_BYTES, V2_FIXED_BYTES + addressBytes)];
  return { length, source: addressBytes ? ipaddr.fromByteArray(address).toString() : undefined };
}
