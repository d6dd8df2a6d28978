import { errorOf } from '../../../shared/engines/redis/errors.js';
import { type Request, RequestReader } from '../../../shared/engines/redis/requests.js';
import { encode, OK, RedisError } from '../../../shared/engines/redis/resp.js';
import { Refusal } from '../../../shared/errors.js';
import { type Admitted, type Gate, LoginFailed } from '../../login/gate.js';
import { ClientGone, type PendingConnection } from '../../login/pending-connection.js';
import type { Origin } from '../../routing/admission.js';
import { type Credentials, NO_AUTH, readCredentials } from './handshake.js';
import { type Services, Session } from './session.js';

const TLS_HANDSHAKE = 0x16;
const MAX_COMMANDS = 32;
const MAX_BYTES = 64 << 10;
const TLS_REQUIRED = new Refusal(
  'malformed',
  'this port needs TLS',
  'Use a rediss:// URL, --tls for valkey-cli, the tls option for ioredis, or ssl=True for redis-py.',
);
const TOO_TALKATIVE = new Refusal('malformed', 'too much was sent before AUTH');
const WRONG_PASSWORD = 'invalid username-password pair or user is disabled.';

/** With the limits before login. A session raises them. */
export function newReader(): RequestReader {
  return new RequestReader({ words: 16, bytes: 4_096 });
}

export async function logIn(connection: PendingConnection, services: Services): Promise<boolean> {
  if ((await connection.peek(1))[0] !== TLS_HANDSHAKE) throw TLS_REQUIRED;
  const socket = connection.startTls();
  const reader = newReader();
  const credentials = await awaitCredentials(connection, reader);
  if (!credentials) return false;
  const { engine, port, address } = connection;
  const check = (given: Credentials): Promise<Admitted> =>
    authenticate(services.gate, { engine, port, address }, given);
  await services.gate.enter(await check(credentials), socket, (login) => {
    if (connection.gone) throw new ClientGone();
    reader.push(connection.detach());
    // The request with the password is still in the reader, and the session answers it.
    return new Session(login, reader, services, check);
  });
  return true;
}

export function refuse(connection: PendingConnection, refusal: Refusal): string {
  const error = errorOf(refusal);
  connection.close(encode(error));
  return error.code;
}

/** Undefined if the client quits. */
async function awaitCredentials(
  connection: PendingConnection,
  reader: RequestReader,
): Promise<Credentials | undefined> {
  for (let [commands, bytes] = [0, 0]; commands < MAX_COMMANDS && bytes < MAX_BYTES; ) {
    const request = peek(reader);
    if (!request) {
      const chunk = await connection.read((await connection.peek(1)).length);
      bytes += chunk.length;
      reader.push(chunk);
      continue;
    }
    if (request.keyword(0) === 'quit') return void connection.close(OK);
    const credentials = readCredentials(request) ?? NO_AUTH;
    if (!(credentials instanceof RedisError)) return credentials;
    connection.socket.write(encode(credentials));
    reader.take();
    commands++;
  }
  throw TOO_TALKATIVE;
}

function peek(reader: RequestReader): Request | undefined {
  try {
    return reader.peek();
  } catch (error) {
    throw error instanceof RedisError ? new Refusal('malformed', error.message.replace('ERR ', '')) : error;
  }
}

/** The user is `<project_id>.<database name>`, or a name without its project. */
async function authenticate(gate: Gate, origin: Origin, { user, password }: Credentials): Promise<Admitted> {
  const [, project, database] = /^([^.]+)\.(.+)$/.exec(user) ?? [];
  try {
    if (project && database) return await gate.checkPassword(origin, { user: project, database }, password);
    return await gate.checkAlias(origin, user, password);
  } catch (error) {
    if (!(error instanceof LoginFailed)) throw error;
    const hint = user === 'default' ? " Give the tenant's id, or the workspace's name, as the user." : '';
    throw Object.assign(error, { message: WRONG_PASSWORD + hint });
  }
}
