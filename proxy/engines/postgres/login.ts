import { constants } from 'node:crypto';
import { createSecureContext, type SecureContext } from 'node:tls';
import { normalizeAddress } from '../../../shared/addresses.js';
import { SQLSTATE } from '../../../shared/engines/postgres/sqlstate.js';
import { WireError } from '../../../shared/errors.js';
import type { Newcomer } from '../../login/pending-connection.js';
import { beginsProxyHeader, parseProxyHeader } from '../../login/proxy-header.js';
import {
  type CancelRequest,
  malformed,
  negotiateProtocolVersion,
  parseStartupPacket,
  type StartupMessage,
  startupBodyLength,
} from './wire/startup.js';

const TLS_HANDSHAKE_RECORD = 0x16;
// AES-128 comes first because it is the fastest. The rest are for clients that lack it, or TLS 1.3.
const CIPHERS =
  'TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256:ECDHE+AESGCM:ECDHE+CHACHA20';
// PostgreSQL 18's own choice. Some clients offer P-384 first, which costs more than all the rest of a login.
const KEY_EXCHANGE_GROUPS = 'X25519:prime256v1';

/** The server's certificate, in a form that IPC can carry. */
export interface ServerCertificate {
  cert: string;
  key: string;
  channelBinding: string | undefined;
}

export interface TlsIdentity {
  context: SecureContext;
  /** The certificate's hash, for SCRAM-SHA-256-PLUS. */
  endPoint: Buffer | undefined;
}

export interface Startup {
  kind: 'startup';
  user: string;
  database: string;
  /** All the others. */
  parameters: Map<string, string>;
}

export function tlsIdentity({ cert, key, channelBinding }: ServerCertificate): TlsIdentity {
  // PostgreSQL resumes no sessions and allows no renegotiation either.
  const secureOptions = constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION;
  return {
    context: createSecureContext({
      cert,
      key,
      secureOptions,
      ciphers: CIPHERS,
      honorCipherOrder: true,
      ecdhCurve: KEY_EXCHANGE_GROUPS,
    }),
    endPoint: channelBinding ? Buffer.from(channelBinding, 'base64') : undefined,
  };
}

/** Takes the client's address from the header that a trusted load balancer sends first. */
export async function readProxyHeader(client: Newcomer, required: boolean): Promise<void> {
  let bytes = await client.peek(1);
  if (!beginsProxyHeader(bytes[0])) {
    if (required) throw malformed('a connection from this address must begin with a PROXY header');
    return;
  }
  let header = parseProxyHeader(bytes);
  while (!header) {
    bytes = await client.peek(bytes.length + 1);
    header = parseProxyHeader(bytes);
  }
  await client.read(header.length);
  client.address = normalizeAddress(header.source ?? '') ?? client.address;
}

/** Sets up TLS, by request or at once, and reads what the client came for. Only a cancel request may come without TLS. */
export async function handshake(client: Newcomer, tls: TlsIdentity): Promise<Startup | CancelRequest> {
  if ((await client.peek(1))[0] === TLS_HANDSHAKE_RECORD) {
    const socket = client.startTls(tls.context);
    await client.peek(1);
    if (!socket.alpnProtocol) throw malformed('a direct TLS connection must ask for the ALPN protocol "postgresql"');
  }
  let declinedGss = false;
  while (true) {
    await client.leaveOnTerminate();
    const packet = parseStartupPacket(await client.read(startupBodyLength(await client.read(4))));
    if (packet.kind === 'cancel') return packet;
    if (packet.kind === 'startup') return acceptStartup(client, packet);
    if (client.encrypted || (packet.kind === 'gssenc' && declinedGss)) throw malformed('repeated encryption request');
    // Someone on the path could have put these bytes here, for us to take as the client's own.
    if (client.hasUnread) await client.leaveOnTerminate();
    if (client.hasUnread) throw malformed('received unencrypted data after the encryption request');
    declinedGss = packet.kind === 'gssenc';
    client.socket.write(declinedGss ? 'N' : 'S');
    if (!declinedGss) client.startTls(tls.context);
  }
}

function acceptStartup(client: Newcomer, { minorVersion, extensions, parameters }: StartupMessage): Startup {
  if (!client.encrypted) {
    const hint = 'Add sslmode=require to the connection string.';
    throw new WireError(SQLSTATE.invalidAuthorization, 'this server accepts only SSL/TLS connections', hint);
  }
  if (minorVersion > 0 || extensions.length > 0) client.socket.write(negotiateProtocolVersion(extensions));
  const [user, database, replication] = ['user', 'database', 'replication'].map((name) => {
    const value = parameters.get(name);
    parameters.delete(name);
    return value;
  });
  if (!user) throw new WireError(SQLSTATE.invalidAuthorization, 'no PostgreSQL user name specified in startup packet');
  if (replication !== undefined && !/^(0|f|false|n|no|off)$/i.test(replication)) {
    throw new WireError(SQLSTATE.featureNotSupported, 'replication connections are not supported');
  }
  return { kind: 'startup', user, database: database || user, parameters };
}
