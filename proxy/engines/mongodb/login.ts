import { randomInt } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { LRUCache } from 'lru-cache';
import { bson, encode, fieldsOf, TYPE } from '../../../shared/engines/mongodb/bson.js';
import { CommandError, errorOf } from '../../../shared/engines/mongodb/errors.js';
import {
  Command,
  type Envelope,
  encodeReply,
  envelopeOf,
  HEADER_BYTES,
  lengthOf,
  OP,
} from '../../../shared/engines/mongodb/messages.js';
import { Refusal } from '../../../shared/errors.js';
import { type Admitted, LoginFailed } from '../../login/gate.js';
import { ClientGone, type PendingConnection } from '../../login/pending-connection.js';
import type { Origin } from '../../routing/admission.js';
import { helloReply, isHello, succeeded } from './session/greeting.js';
import type { Services } from './session/services.js';
import { type Binder, Session } from './session/session.js';
import { endsTransaction, sessionIdOf } from './session/transactions.js';

/** The server's own limit before a login. */
const MAX_LOGIN_BYTES = 16 << 10;
const TLS_HANDSHAKE = 0x16;
/** Where drivers send a login that names no database. */
const NO_DATABASE = ['$external', 'admin'];
const TLS_REQUIRED = new Refusal('forbidden', 'TLS is required', 'Add tls=true to the connection string.');
const PLAIN_REQUIRED = new Refusal(
  'bad-password',
  'Authentication failed: the only mechanism here is PLAIN, inside TLS',
  'Add authMechanism=PLAIN to the connection string.',
);
const UNKNOWN_TRANSACTION = new Refusal(
  'forbidden',
  "this connection's key opens several databases, and the transaction's is not known",
  'Name the database in the connection string, with authSource if the driver needs that.',
);

/** The request that a refusal answers. */
const unanswered = new WeakMap<PendingConnection, Envelope>();
/** For keys that open several databases: that of each session's last transaction, since a commit names none. */
const transactionHomes = new LRUCache<string, string>({ max: 10_000 });

export function newConnectionId(): number {
  return randomInt(1, 2 ** 31);
}

export async function logIn(connection: PendingConnection, services: Services): Promise<boolean> {
  const first = await connection.peek(HEADER_BYTES);
  if (first[0] !== TLS_HANDSHAKE || Object.values<number>(OP).includes(first.readInt32LE(12))) {
    unanswered.set(connection, envelopeOf(first));
    throw TLS_REQUIRED;
  }
  connection.startTls();
  const connectionId = newConnectionId();
  const { user, password, source } = await readPassword(connection, connectionId);
  const { engine, port, address } = connection;
  const origin = { engine, port, address };
  const database = NO_DATABASE.includes(source) ? '' : source;
  const admitted = await services.gate.checkPassword(origin, { user, database }, password).catch(hideCause);
  await services.gate.enter(admitted, connection.socket, (login) => {
    if (connection.gone) throw new ClientGone();
    reply(connection, succeeded({ conversationId: 1, done: true, payload: new (bson().Binary)() }));
    const binder = (admitted.opens?.length ?? 0) > 1 ? binderOf(admitted, origin, login.stream, services) : undefined;
    return new Session(login, connectionId, services, binder).start(connection.detach());
  });
  return true;
}

export function refuse(connection: PendingConnection, refusal: Refusal): string {
  const error = errorOf(refusal);
  const envelope = unanswered.get(connection);
  connection.close(envelope && encodeReply(envelope, encode(error)));
  return String(error.code);
}

/** Greets for as long as it is asked to. A driver's monitor never gets further. */
async function readPassword(
  connection: PendingConnection,
  connectionId: number,
): Promise<{ user: string; password: string; source: string }> {
  for (;;) {
    const header = await connection.peek(HEADER_BYTES);
    unanswered.set(connection, envelopeOf(header));
    const command = new Command(await connection.read(lengthOf(header, MAX_LOGIN_BYTES)));
    if (command.name === 'saslStart' || command.name === 'authenticate') return parsePlain(command);
    if (connection.socket.writableNeedDrain) throw new Refusal('malformed', 'the client does not read its replies');
    if (isHello(command)) {
      connection.onHeartbeat?.();
      reply(connection, helloReply(command, connectionId));
    } else if (command.name === 'ping' || command.name === 'endSessions') reply(connection, succeeded());
    else {
      const message = `Command ${command.name.slice(0, 100)} requires authentication`;
      reply(connection, encode(errorOf(new CommandError('Unauthorized', message))));
    }
  }
}

function parsePlain({ fields, database = '' }: Command): { user: string; password: string; source: string } {
  if (fields.get('mechanism')?.string !== 'PLAIN') throw PLAIN_REQUIRED;
  const payload = fields.get('payload');
  // The C driver sends it as text.
  const bytes =
    payload?.type === TYPE.binary ? payload.value.subarray(5) : Buffer.from(payload?.string ?? '', 'base64');
  const [, user = '', password = ''] = bytes.toString().split('\0');
  return { user, password, source: database };
}

function reply(connection: PendingConnection, body: Buffer): void {
  connection.socket.write(encodeReply(unanswered.get(connection) as Envelope, body));
  unanswered.delete(connection);
}

function hideCause(error: unknown): never {
  throw error instanceof LoginFailed ? Object.assign(error, { message: 'Authentication failed.' }) : error;
}

function binderOf({ project, credential }: Admitted, origin: Origin, stream: Duplex, { gate }: Services): Binder {
  const keyOf = (command: Command): string => `${credential.id} ${sessionIdOf(command).slice(0, 64)}`;
  const databaseOf = (command: Command): string | undefined => {
    if (command.database !== 'admin') return command.database;
    const [info] = command.documents('nsInfo');
    const namespace = info ? fieldsOf(info).get('ns') : command.fields.get('renameCollection');
    return namespace?.string?.split('.', 1)[0];
  };
  return {
    databaseOf(command) {
      if (!endsTransaction(command)) return databaseOf(command);
      const home = transactionHomes.get(keyOf(command));
      if (!home) throw UNKNOWN_TRANSACTION;
      return home;
    },
    note(command) {
      const database = databaseOf(command);
      if (database) transactionHomes.set(keyOf(command), database.slice(0, 64));
    },
    async bind(database, start) {
      const admitted = await gate
        .authenticate(origin, { user: project.id, database }, ({ storedKey }) =>
          storedKey.equals(credential.verifier.storedKey),
        )
        .catch((error: unknown) => {
          if (!(error instanceof LoginFailed)) throw error;
          throw new Refusal(
            'forbidden',
            `not authorized on ${database.slice(0, 100)}`,
            "It is not in the key's scope.",
          );
        });
      await gate.enter(admitted, stream, start);
    },
  };
}
