import { randomBytes } from 'node:crypto';
import pTimeout from 'p-timeout';
import type { BackendRole } from '../../../../shared/access.js';
import type { ServerAddress } from '../../../../shared/catalog/server-address.js';
import { HEADER_BYTES, MessageReader } from '../../../../shared/engines/postgres/message-reader.js';
import { loginPassword, loginRole } from '../../../../shared/engines/postgres/roles.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { Refusal } from '../../../../shared/errors.js';
import { deriveScramKeys } from '../../../../shared/secrets/scram.js';
import { hmac } from '../../../../shared/secrets/tokens.js';
import type { PhysicalDatabase } from '../../../routing/route.js';
import { BACKEND, readError, readParameterStatus } from '../wire/backend-messages.js';
import { cstring, int32, message } from '../wire/encode.js';
import { query, terminate } from '../wire/frontend-messages.js';
import { CANCEL_REQUEST, PROTOCOL_3_0 } from '../wire/startup.js';
import { dial, type ServerSocket } from './dial.js';

const ANSWER_WITHIN_MS = 5_000;
const AUTHENTICATION = { ok: 0, sasl: 10, saslContinue: 11, saslFinal: 12 };

export interface ServerLogin {
  address: ServerAddress;
  password: string;
  /** The start-up packet: `user`, `database`, and the settings that no role default may override. */
  parameters: Record<string, string>;
}

export interface LoggedIn {
  connection: ServerSocket;
  /** The body of BackendKeyData. */
  key: Buffer;
  parameters: Map<string, string>;
}

export function serverLogin({ name, server, secret }: PhysicalDatabase, role: BackendRole): ServerLogin {
  const readOnly = role === 'read' && { default_transaction_read_only: 'on' };
  const parameters = { user: loginRole(name, role), database: name, ...readOnly };
  return { address: server.address, password: loginPassword(secret, role), parameters };
}

/** Rejects with a `Refusal`, not meant for clients, when the server answers with a refusal. */
export function logIn(login: ServerLogin): Promise<LoggedIn> {
  return converse(login.address, async (connection) => {
    const receive = receiver(connection);
    const result: LoggedIn = { connection, key: Buffer.alloc(0), parameters: new Map() };
    connection.socket.write(startupPacket(login));
    for (;;) {
      const [type, body] = await receive();
      if (type === BACKEND.readyForQuery) return result;
      if (type === BACKEND.backendKeyData) result.key = body;
      else if (type === BACKEND.parameterStatus) result.parameters.set(...readParameterStatus(body));
      else if (type === BACKEND.authentication && body.readInt32BE() !== AUTHENTICATION.ok) {
        if (body.readInt32BE() !== AUTHENTICATION.sasl) throw new Error('the server must use scram-sha-256 logins');
        await proveByScram(connection, receive, login.password);
      }
    }
  });
}

/** Resolves to whether the server confirmed, by hanging up, that it has signalled the backend. */
export function sendCancel(address: ServerAddress, key: Buffer): Promise<boolean> {
  return succeeds(
    converse(address, ({ socket }) => {
      socket.write(Buffer.concat([int32(8 + key.length), int32(CANCEL_REQUEST), key]));
      return new Promise((resolve) => socket.once('close', resolve));
    }),
  );
}

/** Ends a backend that ignores cancel requests. A role may always do that to its own. */
export function terminateBackend(login: ServerLogin, pid: number): Promise<boolean> {
  const sql = `SET ROLE NONE; SELECT pg_catalog.pg_terminate_backend(${pid})`;
  return succeeds(logIn(login).then(({ connection }) => connection.socket.end(Buffer.concat([query(sql), terminate]))));
}

/** Whether the server reacts to a start-up packet at all. It hangs up before the login. */
export function serverAnswers(login: ServerLogin): Promise<boolean> {
  return succeeds(
    converse(login.address, async (connection) => {
      connection.socket.write(startupPacket(login));
      await new Promise((resolve) => {
        connection.onData = resolve;
      });
      connection.socket.destroy();
    }),
  );
}

function succeeds(work: Promise<unknown>): Promise<boolean> {
  return work.then(
    () => true,
    () => false,
  );
}

async function converse<Result>(
  address: ServerAddress,
  talk: (connection: ServerSocket) => Promise<Result>,
): Promise<Result> {
  const abort = new AbortController();
  try {
    const limit = { milliseconds: ANSWER_WITHIN_MS, message: 'the server does not answer' };
    return await pTimeout(dial(address, abort.signal).then(talk), limit);
  } catch (error) {
    abort.abort();
    throw error;
  }
}

function startupPacket({ parameters }: ServerLogin): Buffer {
  const texts = [...Object.entries(parameters).flat(), ''];
  return message('\0', int32(PROTOCOL_3_0), ...texts.map((text) => cstring(text, 'utf8'))).subarray(1);
}

type Receive = () => Promise<[type: number, body: Buffer]>;

function receiver(connection: ServerSocket): Receive {
  const reader = new MessageReader();
  let wake = (): void => {};
  connection.onData = (chunk) => {
    reader.push(Buffer.from(chunk));
    wake();
  };
  connection.socket.once('close', () => wake());
  return async () => {
    while (!reader.next() || !reader.gather()) {
      if (connection.socket.destroyed) throw new Error('the server closed the connection');
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
    }
    const body = reader.bytes.subarray(reader.start + HEADER_BYTES, reader.end);
    reader.consume();
    if (reader.type !== BACKEND.errorResponse) return [reader.type, body];
    const error = readError(body);
    throw new Refusal(
      error.sqlstate === SQLSTATE.tooManyConnections ? 'too-many-connections' : 'unavailable',
      error.message,
    );
  };
}

async function proveByScram({ socket }: ServerSocket, receive: Receive, password: string): Promise<void> {
  const expect = async (step: number): Promise<string> => {
    const [type, body] = await receive();
    if (type !== BACKEND.authentication || body.readInt32BE() !== step) throw new Error('the server broke off SCRAM');
    return body.toString('latin1', 4);
  };
  const nonce = randomBytes(18).toString('base64');
  const first = `n=,r=${nonce}`;
  socket.write(message('p', cstring('SCRAM-SHA-256'), int32(first.length + 3), Buffer.from(`n,,${first}`)));

  const challenge = await expect(AUTHENTICATION.saslContinue);
  const [, fullNonce = '', salt = '', iterations] = /^r=([^,]+),s=([^,]+),i=(\d{1,6})$/.exec(challenge) ?? [];
  if (!fullNonce.startsWith(nonce)) throw new Error("the server's SCRAM challenge is malformed");
  const keys = await deriveScramKeys(password, Buffer.from(salt, 'base64'), Number(iterations));
  const final = `c=biws,r=${fullNonce}`;
  const transcript = `${first},${challenge},${final}`;
  const proof = hmac(keys.storedKey, transcript).map((byte, index) => byte ^ (keys.clientKey[index] as number));
  socket.write(message('p', Buffer.from(`${final},p=${Buffer.from(proof).toString('base64')}`)));

  const signature = `v=${hmac(keys.serverKey, transcript).toString('base64')}`;
  if ((await expect(AUTHENTICATION.saslFinal)) !== signature) throw new Error('the server does not know the password');
}
