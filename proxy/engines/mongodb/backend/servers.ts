import { setTimeout as delay } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { ServerAddress } from '../../../../shared/catalog/server-address.js';
import { type Login, loginName, loginPassword, PROXY_APP_NAME } from '../../../../shared/engines/mongodb/roles.js';
import { logIn, type SaslReply } from '../../../../shared/engines/mongodb/scram.js';
import { Refusal } from '../../../../shared/errors.js';
import { VERSION } from '../../../../shared/version.js';
import type { PhysicalDatabase, RouteServer } from '../../../routing/route.js';
import { ServerConnection } from './connection.js';

const ANSWER_WITHIN_MS = 5_000;
/** A member that has not answered by now may be frozen, so the others are asked too. */
const HEAD_START_MS = 250;
const ELECTION_LASTS_MS = 15_000;
const ASK_AGAIN_AFTER_MS = 200;
const GREETING = {
  hello: 1,
  client: {
    application: { name: PROXY_APP_NAME },
    driver: { name: 'tenantry', version: VERSION },
    os: { type: process.platform },
  },
  $db: 'admin',
};

interface Hello {
  isWritablePrimary?: boolean;
  hosts?: string[];
  connectionId: number;
}

interface ReplicaSet {
  primary: string;
  members: string[];
}

class NotPrimary extends Error {}

/** What a process knows of its MongoDB servers, and the way to log in to each one's primary. */
export class Servers {
  readonly #sets = new LRUCache<string, ReplicaSet>({ max: 10_000 });

  /** Rejects with a `Refusal` if the server refuses the login, and with another error if it cannot be reached. */
  async logIn(database: PhysicalDatabase, login: Login): Promise<ServerConnection> {
    const connection = await this.#connectToPrimary(database.server);
    const send = async (command: object): Promise<SaslReply> => {
      const reply = await connection.run<SaslReply>({ ...command, $db: database.name });
      if (!reply.ok) throw new Refusal('bad-password', `the server refused the login: ${reply.errmsg}`);
      return reply;
    };
    try {
      await connection.within(ANSWER_WITHIN_MS, logIn(send, loginName(login), loginPassword(database.secret, login)));
      return connection;
    } catch (error) {
      connection.destroy();
      throw error;
    }
  }

  /** Waits for an election to end, as long as any member answers. */
  async #connectToPrimary({ id, address }: RouteServer): Promise<ServerConnection> {
    const registered = `${address.host.includes(':') ? `[${address.host}]` : address.host}:${address.port}`;
    const key = `${id}@${registered}`;
    const set = this.#sets.get(key) ?? { primary: registered, members: [] };
    this.#sets.set(key, set);
    for (const deadline = performance.now() + ELECTION_LASTS_MS; ; await delay(ASK_AGAIN_AFTER_MS)) {
      try {
        return await findPrimary(set, [registered, ...(address.hosts ?? [])], address);
      } catch (error) {
        const electing = (error as AggregateError).errors.some((one) => one instanceof NotPrimary);
        if (!electing || performance.now() > deadline) throw new Error('no member is primary', { cause: error });
      }
    }
  }
}

/** Asks the last primary first. Rejects with each member's error. */
async function findPrimary(set: ReplicaSet, seeds: string[], address: ServerAddress): Promise<ServerConnection> {
  let found = false;
  async function ask(member: string): Promise<ServerConnection> {
    if (found) throw new NotPrimary();
    const [, host = '', port] = /^\[?(.*?)\]?:(\d+)$/.exec(member) ?? [];
    const connection = new ServerConnection({ ...address, host, port: Number(port) });
    const hello = await connection.within(ANSWER_WITHIN_MS, connection.run<Hello>(GREETING));
    // A set of one may know itself by an address that means something else here.
    if (address.hosts && hello.hosts) set.members = hello.hosts;
    if (found || !hello.isWritablePrimary) {
      connection.destroy();
      throw new NotPrimary();
    }
    found = true;
    set.primary = member;
    connection.id = Number(hello.connectionId);
    return connection;
  }
  const likeliest = ask(set.primary);
  const turn = Promise.race([likeliest.catch(() => {}), delay(HEAD_START_MS, undefined, { ref: false })]);
  const others = [...new Set([...seeds, ...set.members])].filter((member) => member !== set.primary);
  return Promise.any([likeliest, ...others.map((member) => turn.then(() => ask(member)))]);
}

/** Whether anything reacts at a connection's address. */
export async function serverAnswers({ address }: ServerConnection): Promise<boolean> {
  const connection = new ServerConnection(address);
  const start = performance.now();
  await connection.within(ANSWER_WITHIN_MS, connection.run({ hello: 1, $db: 'admin' })).catch(() => {});
  connection.destroy();
  return connection.heardAt > start || performance.now() - start < ANSWER_WITHIN_MS / 2;
}
