import type { Socket } from 'node:net';
import { codeOf, messageOf } from '../../../../shared/errors.js';
import { EngineError, failingThrough } from '../../../engine/errors.js';

export type Argument = string | number | Buffer;
export type Command = Argument[];

export interface Credentials {
  user: string;
  password: string;
}

/** One connection, which never comes back once it is lost. It fails with `EngineError`s. */
export interface Client {
  call<Reply = unknown>(...command: Command): Promise<Reply>;
  callForBytes<Reply = Buffer>(...command: Command): Promise<Reply>;
  /** Sends them in one write, and fails with the first that did. */
  callAll(commands: Command[]): Promise<unknown[]>;
  transact(commands: Command[]): Promise<void>;
  info(...sections: string[]): Promise<Record<string, string>>;
  socket: Socket;
}

const LOST = /^(ECONN\w+|ETIMEDOUT|EPIPE|E\w+UNREACH|ENOTFOUND|EAI_AGAIN|EKEEPER|ERR_SSL_\w+)$/;

export async function logIn(socket: Socket, { user, password }: Credentials): Promise<Client> {
  // An installation without Redis never loads it.
  const { Redis, AbstractConnector } = (await import('ioredis')).default;
  const driver = new Redis({
    Connector: class extends AbstractConnector {
      connect = async (): Promise<Socket> => socket;
    } as never,
    lazyConnect: true,
    retryStrategy: null,
    enableReadyCheck: false,
    disableClientInfo: true,
  }).on('error', () => {});
  const send = <Reply>(method: 'call' | 'callBuffer', [name, ...args]: Command): Promise<Reply> =>
    driver[method](String(name), args).catch(throwReply) as Promise<Reply>;
  const client: Client = {
    call: (...command) => send('call', command),
    callForBytes: (...command) => send('callBuffer', command),
    callAll(commands) {
      socket.cork();
      process.nextTick(() => socket.uncork());
      return Promise.all(commands.map((command) => send('callBuffer', command)));
    },
    async transact(commands) {
      const replies = (await client.callAll([['MULTI'], ...commands, ['EXEC']])).at(-1) as unknown[];
      for (const reply of replies) if (reply instanceof Error) throwReply(reply);
    },
    async info(...sections) {
      const text = await client.call<string>('INFO', ...sections);
      return Object.fromEntries([...text.matchAll(/^(\w+):(.*)$/gm)].map(([, name, value]) => [name, value]));
    },
    socket,
  };
  try {
    await driver.connect().catch(throwReply);
    if (password) await client.call('AUTH', user, password);
    return client;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** The driver's error is left behind, since it holds the command, and so a password or a user's data. */
function throwReply(error: Error): never {
  throw error.name === 'ReplyError' ? refusal(error.message) : connectionLost();
}

export function connectionLost(): EngineError {
  return new EngineError('unreachable', 'The connection to the server was lost.', 'ECONNRESET');
}

/** For a server's error reply. */
export function refusal(reply: string): EngineError {
  const message = reply.replace(/, with args beginning with.*/s, '');
  const code = message.split(' ', 1)[0];
  return new EngineError(code === 'BUSY' || code === 'LOADING' ? 'busy' : 'rejected', message, code);
}

export function throwAsEngineError(error: unknown): never {
  if (error instanceof EngineError || !LOST.test(codeOf(error) ?? '')) throw error;
  throw new EngineError('unreachable', messageOf(error), codeOf(error));
}

export function withEngineErrors<Facet extends object>(facet: Facet): Facet {
  return failingThrough(facet, throwAsEngineError);
}
