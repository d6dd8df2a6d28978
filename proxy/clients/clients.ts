import { EventEmitter, once } from 'node:events';
import type { Duplex } from 'node:stream';
import pTimeout from 'p-timeout';
import { roleCovers } from '../../shared/access.js';
import type { Config } from '../../shared/config/config.js';
import { Refusal } from '../../shared/errors.js';
import type { AuthenticatedClient } from '../routing/admission.js';
import type { Destination } from '../routing/destinations.js';
import type { Directory } from '../routing/directory.js';
import type { ProjectEntry } from '../routing/projects.js';
import type { LiveRoute } from '../routing/route.js';
import type { CancelKeys } from './cancel-keys.js';
import { guardMemory } from './memory-guard.js';
import type { NodeLink } from './node-link.js';
import type { ClientReport, Eviction, Question, RouteQuestion } from './questions.js';
import { type Client, RouteClients } from './route-clients.js';
import type { ClientSession, Login } from './session.js';

/** A client whom `refusal` lets in. */
export interface Admissible {
  who: AuthenticatedClient;
  project: ProjectEntry;
  destination: Destination;
}

export const SHUTTING_DOWN = new Refusal('unavailable', 'the database system is shutting down');
const SHUT_DOWN = new Refusal('terminated', 'terminating connection due to administrator command');
const PROCESS_FULL = new Refusal(
  'too-many-connections',
  'sorry, too many clients already',
  'The operator can raise TENANTRY_MAX_CLIENTS, or add workers or nodes.',
);

/** The clients that are logged in to this process, by the wire or through the gateway. */
export class Clients {
  readonly #routes = new Map<string, RouteClients>();
  readonly #byCancelKey = new Map<
    string,
    { route: RouteClients; client: Client; session: ClientSession; unlisten(): void }
  >();
  readonly #events = new EventEmitter();
  readonly #stopGuarding: () => void;
  #draining = false;

  constructor(
    private readonly directory: Directory,
    private readonly node: NodeLink,
    private readonly cancelKeys: CancelKeys,
    private readonly limits: Pick<Config, 'maxClients' | 'clientMemoryMb'>,
  ) {
    this.#stopGuarding = guardMemory(this.#routes, limits.clientMemoryMb * 2 ** 20);
  }

  /** Counts the client against `max_connections`, then has `start` make its session. */
  async enter(
    admissible: Admissible,
    stream: Duplex,
    start: (login: Login) => ClientSession,
  ): Promise<{ session: ClientSession; route: LiveRoute }> {
    const { who } = admissible;
    const client: Client = { who, session: undefined, key: '' };
    const route = this.#routeOf(admissible);
    route.clients.add(client);
    let counted = false;
    try {
      const { id, name, settings } = route.current;
      counted = await this.node.admit(id, settings.max_connections);
      if (!counted) throw tooManyClients(name, settings.max_connections);
      // The catalog may have changed while the node was asked.
      const refusal = this.#draining ? SHUTTING_DOWN : route.refusal(who);
      if (refusal) throw refusal;
      if (this.#byCancelKey.size >= this.limits.maxClients) throw PROCESS_FULL;
      const cancelKey = this.#issueKey(client);
      const [mode, source] = who.wire ? ([who.wire.port, 'proxy'] as const) : (['pooled', 'api'] as const);
      const rekey = mode === 'direct' ? this.#issueKey.bind(this, client) : undefined;
      client.session = start({ stream, route, grant: who.grant, mode, source, cancelKey, rekey });
      this.#keep(route, client, stream, client.session);
      return { session: client.session, route };
    } catch (error) {
      this.#leave(route, client, counted);
      throw error;
    }
  }

  /** Stops counting a client, as the end of its stream does. For one that logs in again on the same stream. */
  leave(key: string): void {
    const entry = this.#byCancelKey.get(key);
    this.#byCancelKey.delete(key);
    entry?.unlisten();
    if (entry) this.#leave(entry.route, entry.client, true);
  }

  /** False when the client is not here. */
  async cancel(key: string): Promise<boolean> {
    const entry = this.#byCancelKey.get(key);
    await entry?.session.cancel();
    return entry !== undefined;
  }

  /** Never rejects. */
  async answer(question: Question): Promise<ClientReport[]> {
    if (question.type === 'evict') return this.#sessions.flatMap((session) => evict(session, question));
    const concerned = this.#concernedBy(question);
    const reports = concerned.map((session) => session.report());
    if (question.type === 'cancel') await Promise.all(concerned.map((session) => session.cancel()));
    if (question.type === 'terminate') await Promise.all(concerned.map((session) => session.terminate(SHUT_DOWN)));
    return reports;
  }

  /** Ends each client once it has no open transaction, and all that are left after `timeoutMs`. */
  async drain(timeoutMs: number): Promise<void> {
    this.#draining = true;
    this.#stopGuarding();
    for (const session of this.#sessions) session.endWhenIdle(SHUT_DOWN);
    if (this.#routes.size === 0) return;
    await pTimeout(once(this.#events, 'drained'), { milliseconds: Math.max(timeoutMs, 1), message: false });
    for (const session of this.#sessions) session.end(SHUT_DOWN);
  }

  get #sessions(): ClientSession[] {
    return Array.from(this.#byCancelKey.values(), ({ session }) => session);
  }

  #concernedBy(question: RouteQuestion): ClientSession[] {
    return [...(this.#routes.get(question.routeId)?.clients ?? [])].flatMap(({ who, session }) => {
      // A session that is kept for the next HTTP request is nobody's connection.
      if (!session || session.gone || (!who.wire && session.asNew)) return [];
      const meant =
        question.type === 'list' || (session.pid === question.pid && roleCovers(question.role, who.grant.role));
      return meant ? session : [];
    });
  }

  /** Takes the place of any key that the client has. */
  #issueKey(client: Client, pid?: number): Buffer {
    const key = this.cancelKeys.make(pid);
    if (this.#byCancelKey.has(key.toString('hex'))) return this.#issueKey(client, pid);
    const entry = this.#byCancelKey.get(client.key);
    this.#byCancelKey.delete(client.key);
    client.key = key.toString('hex');
    if (entry) this.#byCancelKey.set(client.key, entry);
    return key;
  }

  #routeOf({ project, destination }: Admissible): RouteClients {
    const { route } = destination;
    if (!route) throw new Error('A database that is not provisioned cannot admit a client.');
    const clients = this.#routes.get(route.id) ?? new RouteClients(this.directory, route, project, destination);
    this.#routes.set(route.id, clients);
    return clients;
  }

  // A method of its own, so that the listener keeps nothing else of the login alive.
  #keep(route: RouteClients, client: Client, stream: Duplex, session: ClientSession): void {
    const leave = (): void => this.leave(client.key);
    this.#byCancelKey.set(client.key, { route, client, session, unlisten: () => stream.off('close', leave) });
    stream.on('close', leave);
  }

  #leave(route: RouteClients, client: Client, counted: boolean): void {
    if (counted) this.node.release(route.current.id);
    route.clients.delete(client);
    if (route.clients.size > 0) return;
    route.close();
    this.#routes.delete(route.current.id);
    if (this.#routes.size === 0) this.#events.emit('drained');
  }
}

function evict(session: ClientSession, eviction: Eviction): ClientReport[] {
  const error = session.evictedBy?.(eviction);
  if (!error) return [];
  const report = session.report();
  session.end(error);
  return [report];
}

function tooManyClients(database: string, limit: number): Refusal {
  const hint = `Its max_connections is ${limit}. Close other connections, or raise it in the workspace's settings.`;
  return new Refusal('too-many-connections', `too many connections for database "${database}"`, hint);
}
