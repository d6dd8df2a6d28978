import { randomBytes, randomInt } from 'node:crypto';
import { ER, errorOf, MysqlError } from '../../../shared/engines/mysql/errors.js';
import { CAPABILITY, HEADER, STATUS } from '../../../shared/engines/mysql/wire/constants.js';
import {
  authSwitch,
  greeting,
  type LoginRequest,
  NONCE_BYTES,
  PREAMBLE_BYTES,
  parseChangeUser,
  parseLoginRequest,
  SHA2,
  SHA2_PLUGIN,
} from '../../../shared/engines/mysql/wire/handshake.js';
import { errorMessage, okMessage } from '../../../shared/engines/mysql/wire/messages.js';
import { frame, HEADER_BYTES, lengthAt, MalformedPacket } from '../../../shared/engines/mysql/wire/packets.js';
import type { Refusal } from '../../../shared/errors.js';
import type { Login } from '../../clients/session.js';
import { type Admitted, LoginFailed } from '../../login/gate.js';
import { ClientGone, type PendingConnection } from '../../login/pending-connection.js';
import type { Origin } from '../../routing/admission.js';
import { SessionState } from './backend/state.js';
import { Client } from './session/client.js';
import { Commands, type Credentials, FIRST_CLIENT_ID } from './session/commands.js';
import { type Services, Session } from './session/session.js';

const OFFERED = Object.values(CAPABILITY).reduce((all, flag) => all | flag, 0);
/** A login's attributes may take 64 kB. */
const MAX_LOGIN_BYTES = 66 << 10;
const MAX_PASSWORD_BYTES = 1_024;
const BAD_HANDSHAKE = new MysqlError(ER.badHandshake, 'Bad handshake');
const TLS_REQUIRED = new MysqlError(
  ER.tlsRequired,
  'Connections using insecure transport are prohibited',
  'Turn TLS on: --ssl-mode=REQUIRED for mysql, ssl for mysql2 and PyMySQL, sslMode=REQUIRED for JDBC.',
);

/** The numbered messages of a login. */
interface Exchange {
  read(): Promise<Buffer>;
  send(payload: Buffer): void;
}

/** The number of each pending connection's next packet. */
const sequences = new WeakMap<PendingConnection, { next: number }>();

export async function logIn(connection: PendingConnection, services: Services): Promise<boolean> {
  const sequence = { next: 0 };
  sequences.set(connection, sequence);
  const exchange: Exchange = {
    async read() {
      const header = await connection.read(HEADER_BYTES);
      if (header[3] !== sequence.next++) throw new MysqlError(ER.packetsOutOfOrder, 'Got packets out of order');
      const length = lengthAt(header, 0);
      if (length > MAX_LOGIN_BYTES) throw BAD_HANDSHAKE;
      return connection.read(length);
    },
    send: (payload) => connection.socket.write(frame(payload, sequence.next++)),
  };
  const connectionId = FIRST_CLIENT_ID + randomInt(FIRST_CLIENT_ID);
  const { version } = services.servers;
  exchange.send(greeting({ version, connectionId, nonce: makeNonce(), capabilities: OFFERED, plugin: SHA2_PLUGIN }));

  const first = await exchange.read();
  if (first.length < PREAMBLE_BYTES || !(first.readUInt32LE(0) & CAPABILITY.protocol41)) throw BAD_HANDSHAKE;
  if (!(first.readUInt32LE(0) & CAPABILITY.ssl)) throw TLS_REQUIRED;
  if (first.length > PREAMBLE_BYTES) throw BAD_HANDSHAKE;
  connection.startTls();
  const request = parse(await exchange.read(), parseLoginRequest);

  const { engine, port, address } = connection;
  const logins = new Logins({ engine, port, address }, services);
  await logins.authenticate(exchange, request);
  await logins.enter(connection.socket, (login, state) => {
    if (connection.gone) throw new ClientGone();
    exchange.send(okMessage(STATUS.autocommit));
    const client = new Client(connection.socket, connectionId, request.capabilities & OFFERED, connection.detach());
    const session = new Session(login, client, state, services);
    void new Commands(client, session, logins.credentialsOf(client)).serve();
    return session;
  });
  return true;
}

export function refuse(connection: PendingConnection, refusal: Refusal): string {
  const error = errorOf(refusal);
  connection.close(frame(errorMessage(error), sequences.get(connection)?.next));
  return String(error.errno);
}

type Start = (login: Login, state: SessionState) => Session;

/** The logins of one connection: the first, those by COM_CHANGE_USER, and those to the databases that USE names. */
class Logins {
  #admitted!: Admitted;
  #request!: Pick<LoginRequest, 'capabilities' | 'collation'>;

  constructor(
    private readonly origin: Origin,
    private readonly services: Services,
  ) {}

  async authenticate(exchange: Exchange, request: LoginRequest): Promise<void> {
    const { user, database, capabilities, collation } = request;
    const password = await readPassword(exchange, request);
    const names = { user: Buffer.from(user).toString('latin1'), database: Buffer.from(database).toString('latin1') };
    this.#request = { capabilities, collation };
    this.#admitted = await this.services.gate.checkPassword(this.origin, names, password).catch((error: unknown) => {
      if (!(error instanceof LoginFailed)) throw error;
      const message = `Access denied for user '${user.slice(0, 64)}'@'${this.origin.address}' (using password: ${password ? 'YES' : 'NO'})`;
      throw Object.assign(error, { message });
    });
  }

  /** Without a database, a password that opens several must not let statements land in any of them. */
  async enter(stream: Client['stream'], start: Start, admitted = this.#admitted): Promise<Session> {
    const state = new SessionState(this.#request);
    if (admitted.opens && admitted.opens.length > 1) state.database = 'information_schema';
    let session!: Session;
    await this.services.gate.enter(admitted, stream, (login) => {
      session = start(login, state);
      return session;
    });
    return session;
  }

  credentialsOf(client: Client): Credentials {
    const { origin, services } = this;
    const start: Start = (login, state) => {
      if (client.closed) throw new ClientGone();
      return new Session(login, client, state, services);
    };
    return {
      routeIds: () => this.#admitted.opens ?? [],
      enter: async (database, state) => {
        const { project, credential } = this.#admitted;
        const admitted = await services.gate.authenticate(origin, { user: project.id, database }, ({ storedKey }) =>
          storedKey.equals(credential.verifier.storedKey),
        );
        return this.enter(client.stream, (login) => start(login, state), admitted);
      },
      changeUser: async (payload, leave) => {
        await this.authenticate(
          client,
          parse(payload, () => parseChangeUser(payload, this.#request)),
        );
        await leave();
        return this.enter(client.stream, start);
      },
    };
  }
}

/** Only verifiers are stored, so every login is the plugin's full one: the password itself, inside TLS. */
async function readPassword(exchange: Exchange, { plugin, authData, capabilities }: LoginRequest): Promise<string> {
  let scramble = authData;
  if (plugin !== SHA2_PLUGIN) {
    if (!(capabilities & CAPABILITY.pluginAuth)) {
      throw new MysqlError(
        ER.oldClient,
        `Client does not support authentication protocol requested by server`,
        `It must know ${SHA2_PLUGIN}.`,
      );
    }
    exchange.send(authSwitch(SHA2_PLUGIN, makeNonce()));
    scramble = await exchange.read();
  }
  if (scramble.length <= 1) return '';
  exchange.send(Buffer.of(HEADER.moreAuthData, SHA2.sendPassword));
  const password = await exchange.read();
  if (password.length > MAX_PASSWORD_BYTES) throw BAD_HANDSHAKE;
  return password.toString().replace(/\0$/, '');
}

function parse(payload: Buffer, parser: (payload: Buffer) => LoginRequest): LoginRequest {
  try {
    return parser(payload);
  } catch (error) {
    throw error instanceof MalformedPacket ? BAD_HANDSHAKE : error;
  }
}

/** Clients read it as text. */
function makeNonce(): Buffer {
  return Buffer.from(randomBytes(NONCE_BYTES).toString('base64').slice(0, NONCE_BYTES));
}
