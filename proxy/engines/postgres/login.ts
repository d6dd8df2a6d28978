import { randomUUID } from 'node:crypto';
import { SQLSTATE, WireError } from '../../../shared/engines/postgres/sqlstate.js';
import { SCRAM_ITERATIONS } from '../../../shared/secrets/scram.js';
import { ClientGone, type PendingConnection } from '../../login/pending-connection.js';
import { type Services, Session } from './session/session.js';
import { startupSettings } from './state/settings.js';
import { authenticationOk, authenticationSaslContinue } from './wire/backend-messages.js';
import { FRONTEND } from './wire/frontend-messages.js';
import * as scram from './wire/scram.js';
import {
  type CancelRequest,
  malformed,
  negotiateProtocolVersion,
  parseStartupPacket,
  type StartupMessage,
  startupBodyLength,
} from './wire/startup.js';

const TLS_HANDSHAKE_RECORD = 0x16;
const ALPN_PROTOCOLS = ['postgresql'];

interface Startup {
  kind: 'startup';
  user: string;
  database: string;
  /** All the others. */
  parameters: Map<string, string>;
}

/** Resolves to false for a cancel request. */
export async function logIn(client: PendingConnection, services: Services): Promise<boolean> {
  const { gate } = services;
  const startup = await handshake(client);
  if (startup.kind === 'cancel') {
    await services.cancel(startup.key);
    client.close();
    return false;
  }
  const { endPoint } = client.tls;
  client.socket.write(scram.offerMechanisms(endPoint));
  const first = scram.parseClientFirst(await readSasl(client), endPoint);
  const challenge = scram.makeChallenge(first, randomUUID(), await gate.saltOf(startup.user), SCRAM_ITERATIONS);
  client.socket.write(authenticationSaslContinue(challenge.serverFirst));
  const proof = scram.parseClientFinal(await readSasl(client), challenge);
  const admitted = await gate.authenticate(client, startup, (verifier) => scram.proves(proof, verifier));

  await gate.enter(admitted, client.socket, (login) => {
    if (client.gone) throw new ClientGone();
    const { stream } = login;
    // The session's first messages go out in the same packet.
    stream.cork();
    process.nextTick(() => stream.uncork());
    stream.write(Buffer.concat([scram.saslFinal(proof, admitted.credential.verifier), authenticationOk]));
    return new Session(login, startupSettings(startup.parameters), services).start(client.detach());
  });
  return true;
}

/** Sets up TLS, by request or at once, and reads what the client came for. Only a cancel request may come without TLS. */
async function handshake(client: PendingConnection): Promise<Startup | CancelRequest> {
  if ((await client.peek(1))[0] === TLS_HANDSHAKE_RECORD) {
    const socket = client.startTls(ALPN_PROTOCOLS);
    await client.peek(1);
    if (!socket.alpnProtocol) throw malformed('a direct TLS connection must ask for the ALPN protocol "postgresql"');
  }
  let declinedGss = false;
  while (true) {
    await leaveOnTerminate(client);
    const packet = parseStartupPacket(await client.read(startupBodyLength(await client.read(4))));
    if (packet.kind === 'cancel') return packet;
    if (packet.kind === 'startup') return acceptStartup(client, packet);
    if (client.encrypted || (packet.kind === 'gssenc' && declinedGss)) throw malformed('repeated encryption request');
    // Someone on the path could have put these bytes here, for us to take as the client's own.
    if (client.hasUnread) await leaveOnTerminate(client);
    if (client.hasUnread) throw malformed('received unencrypted data after the encryption request');
    declinedGss = packet.kind === 'gssenc';
    client.socket.write(declinedGss ? 'N' : 'S');
    if (!declinedGss) client.startTls(ALPN_PROTOCOLS);
  }
}

function acceptStartup(client: PendingConnection, { minorVersion, extensions, parameters }: StartupMessage): Startup {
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

async function readSasl(client: PendingConnection): Promise<Buffer> {
  await leaveOnTerminate(client);
  return client.read(scram.saslBodyLength(await client.read(5)));
}

/** A driver that is closed while it connects sends Terminate, and has no use for an error in return. */
async function leaveOnTerminate(client: PendingConnection): Promise<void> {
  if ((await client.peek(1))[0] !== FRONTEND.terminate) return;
  client.close();
  throw new ClientGone();
}
