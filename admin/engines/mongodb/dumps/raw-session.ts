/**
 * A superuser's connection that passes documents as bytes. The driver's values would lose the order of fields that
 * look like numbers, a name that is given twice, and some old types.
 */
import { connect, isIP, type Socket } from 'node:net';
import { connect as connectSecurely } from 'node:tls';
import { type ServerAddress, type ServerLogin, tlsOptions } from '../../../../shared/catalog/server-address.js';
import { bson, type Element, edit, encode, type Fields, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { bodyOf, documentsOf, encodeMessage } from '../../../../shared/engines/mongodb/messages.js';
import { logIn, type SaslReply } from '../../../../shared/engines/mongodb/scram.js';
import { clauseOf } from '../../../../shared/errors.js';
import { VERSION } from '../../../../shared/version.js';
import { ByteReader } from '../../../backup-store/frames.js';
import { EngineError } from '../../../engine/errors.js';
import { cutIfHung } from '../../../servers/outages.js';
import type { Services } from '../../../services.js';
import { serverError, throwAsEngineError } from '../errors.js';
import { withSharedClient } from '../servers/connections.js';
import { parseMember } from '../servers/server-url.js';

const LENGTH_BYTES = 4;
const LOOK_FOR_FAILOVER_MS = 5_000;

export class RawSession {
  /** The server's major version. */
  major = 0;
  readonly #socket: Socket;
  readonly #bytes: ByteReader;

  private constructor(
    private readonly services: Services,
    address: ServerAddress,
  ) {
    const [{ host, port }, tls] = [address, tlsOptions(address)];
    this.#socket = tls
      ? connectSecurely({ host, port, servername: isIP(host) ? undefined : host, ...tls })
      : connect(port, host);
    this.#socket
      .setNoDelay()
      .setKeepAlive(true)
      .on('error', () => {});
    this.#bytes = new ByteReader(this.#socket);
  }

  /** On the primary. It is cut when `services.signal` aborts, the server hangs, or another member takes over. */
  static async open(services: Services, login: ServerLogin): Promise<RawSession> {
    const primary = await findPrimary(services, login);
    const session = new RawSession(services, primary);
    const stop = (): void => session.close();
    const withdraw = cutIfHung(login.address, stop);
    const stopIfDeposed = (): Promise<unknown> =>
      findPrimary(services, login).then(
        ({ host, port }) => (host === primary.host && port === primary.port) || stop(),
        stop,
      );
    const watch = login.address.hosts && setInterval(stopIfDeposed, LOOK_FOR_FAILOVER_MS);
    services.signal.addEventListener('abort', stop);
    session.#socket.once('close', () => {
      services.signal.removeEventListener('abort', stop);
      clearInterval(watch);
      withdraw();
    });
    await session.#logIn(login).catch((error: unknown) => {
      stop();
      throw error;
    });
    return session;
  }

  close(): void {
    this.#socket.destroy();
  }

  /** One at a time. The command is as `encode` takes it, or encoded already. Fails if any of its writes does. */
  async run(database: string, command: object): Promise<Fields> {
    const reply = fieldsOf(await this.#ask(database, command));
    const [failedWrite] = documentsOf(reply.get('writeErrors'));
    const failed = failedWrite ?? reply.get('writeConcernError')?.document;
    if (reply.get('ok')?.number && !failed) return reply;
    const failure = failed ? fieldsOf(failed) : reply;
    throw serverError(failure.get('code')?.number ?? 0, failure.get('errmsg')?.string ?? 'The command failed.');
  }

  /** The documents of a command's cursor. Other commands may run between two batches. */
  async *batches(database: string, command: object): AsyncGenerator<Buffer[]> {
    let open: { id?: Element; collection?: string } | undefined;
    try {
      do {
        const reply = await this.run(database, open ? { getMore: open.id, collection: open.collection } : command);
        const cursor = fieldsOf(reply.get('cursor')?.document as Buffer);
        const [id, collection] = [cursor.get('id'), cursor.get('ns')?.string?.slice(database.length + 1)];
        open = id?.number ? { id, collection } : undefined;
        yield [...documentsOf(cursor.get('firstBatch') ?? cursor.get('nextBatch'))];
      } while (open);
    } finally {
      if (open) await this.run(database, { killCursors: open.collection, cursors: [open.id] }).catch(() => {});
    }
  }

  async all(database: string, command: object): Promise<Buffer[]> {
    const batches: Buffer[][] = [];
    for await (const batch of this.batches(database, command)) batches.push(batch);
    return batches.flat();
  }

  async #logIn({ user, password, database }: ServerLogin): Promise<void> {
    const application = { name: this.services.applicationName };
    const client = { application, driver: { name: 'tenantry', version: VERSION }, os: { type: process.platform } };
    await this.run('admin', { hello: 1, client });
    const send = async (command: object): Promise<SaslReply> =>
      bson().deserialize(encode(Object.fromEntries(await this.run(database, command)))) as SaslReply;
    await logIn(send, user, password);
    this.major = Number.parseInt((await this.run('admin', { buildInfo: 1 })).get('version')?.string ?? '', 10);
  }

  async #ask(database: string, command: object): Promise<Buffer> {
    this.services.checkpoint();
    this.services.signal.throwIfAborted();
    const body = Buffer.isBuffer(command) ? edit(command, { $db: database }) : encode({ ...command, $db: database });
    try {
      this.#socket.write(encodeMessage(body));
      const length = await this.#bytes.read(LENGTH_BYTES);
      const rest = length && (await this.#bytes.read(length.readInt32LE() - LENGTH_BYTES));
      if (!rest) throw new Error('it was closed');
      return bodyOf(Buffer.concat([length, rest]));
    } catch (cause) {
      throw new EngineError('unreachable', `The connection to the server was lost: ${clauseOf(cause)}.`);
    }
  }
}

export async function withRawSession<Result>(
  services: Services,
  login: ServerLogin,
  work: (session: RawSession) => Promise<Result>,
): Promise<Result> {
  const session = await RawSession.open(services, login);
  return work(session).finally(() => session.close());
}

async function findPrimary(services: Services, login: ServerLogin): Promise<ServerAddress> {
  if (!login.address.hosts) return login.address;
  const { me } = await withSharedClient(services, login, (client) => client.db('admin').command({ hello: 1 })).catch(
    throwAsEngineError,
  );
  return { ...login.address, ...parseMember(me) };
}
