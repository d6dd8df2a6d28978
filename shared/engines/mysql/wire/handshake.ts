import { CAPABILITY, COLLATION, HEADER, STATUS } from './constants.js';
import { Fields, integer, MalformedPacket, terminated, withLength } from './packets.js';

const PROTOCOL_VERSION = 10;
const MAX_PACKET_BYTES = 1 << 30;
/** What a request for TLS holds, and what a login starts with. */
export const PREAMBLE_BYTES = 32;
export const NONCE_BYTES = 20;

export const SHA2_PLUGIN = 'caching_sha2_password';
/** The steps of that plugin, each one byte. */
export const SHA2 = { sendPublicKey: 2, fastLoginDone: 3, sendPassword: 4 } as const;

export interface Greeting {
  version: string;
  connectionId: number;
  nonce: Buffer;
  capabilities: number;
  plugin: string;
}

/** A handshake response, or COM_CHANGE_USER. */
export interface LoginRequest {
  capabilities: number;
  collation: number;
  user: string;
  authData: Buffer;
  /** '' for none. */
  database: string;
  plugin: string;
}

export function greeting({ version, connectionId, nonce, capabilities, plugin }: Greeting): Buffer {
  return Buffer.concat([
    Buffer.of(PROTOCOL_VERSION),
    terminated(version),
    integer(connectionId, 4),
    nonce.subarray(0, 8),
    Buffer.of(0),
    integer(capabilities & 0xffff, 2),
    Buffer.of(COLLATION.utf8mb4),
    integer(STATUS.autocommit, 2),
    integer(capabilities >>> 16, 2),
    Buffer.of(NONCE_BYTES + 1),
    Buffer.alloc(10),
    nonce.subarray(8),
    Buffer.of(0),
    terminated(plugin),
  ]);
}

export function parseGreeting(payload: Buffer): Greeting {
  const fields = new Fields(payload);
  if (fields.integer(1) !== PROTOCOL_VERSION) throw new MalformedPacket();
  const [version, connectionId, nonceStart] = [fields.terminated(), fields.integer(4), fields.bytes(9)];
  const [low, , high] = [fields.integer(2), fields.bytes(3), fields.integer(2), fields.bytes(11)];
  const nonce = Buffer.concat([nonceStart.subarray(0, 8), fields.bytes(13)], NONCE_BYTES);
  return { version, connectionId, nonce, capabilities: (low | (high << 16)) >>> 0, plugin: fields.terminated() };
}

export function preamble(capabilities: number, collation: number): Buffer {
  return Buffer.concat([integer(capabilities, 4), integer(MAX_PACKET_BYTES, 4), Buffer.of(collation)], PREAMBLE_BYTES);
}

export function loginRequest({ capabilities, collation, user, authData, database, plugin }: LoginRequest): Buffer {
  return Buffer.concat([
    preamble(capabilities, collation),
    terminated(user),
    withLength(authData),
    capabilities & CAPABILITY.connectWithDb ? terminated(database) : Buffer.alloc(0),
    terminated(plugin),
  ]);
}

export function parseLoginRequest(payload: Buffer): LoginRequest {
  const fields = new Fields(payload);
  const [capabilities, , collation] = [fields.integer(4), fields.integer(4), fields.integer(1), fields.bytes(23)];
  const user = fields.terminated();
  const authData = capabilities & CAPABILITY.lengthEncodedAuth ? fields.withLength() : fields.bytes(fields.integer(1));
  const database = capabilities & CAPABILITY.connectWithDb ? fields.terminated() : '';
  const plugin = capabilities & CAPABILITY.pluginAuth ? fields.terminated() : '';
  return { capabilities, collation, user, authData, database, plugin };
}

/** What it leaves out stays as in `first`. */
export function parseChangeUser(
  payload: Buffer,
  first: Pick<LoginRequest, 'capabilities' | 'collation'>,
): LoginRequest {
  const fields = new Fields(payload, 1);
  const [user, authData, database] = [fields.terminated(), fields.bytes(fields.integer(1)), fields.terminated()];
  const collation = fields.done ? first.collation : fields.integer(2);
  return { capabilities: first.capabilities, collation, user, authData, database, plugin: fields.terminated() };
}

export function authSwitch(plugin: string, nonce: Buffer): Buffer {
  return Buffer.concat([Buffer.of(HEADER.authSwitch), terminated(plugin), nonce, Buffer.of(0)]);
}
