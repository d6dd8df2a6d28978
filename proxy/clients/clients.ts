import { EventEmitter, once } from 'node:events';
import type { Duplex } from 'node:stream';
import { roleCovers } from '../../shared/access.js';
import type { Config } from '../../shared/config/config.js';
import { SQLSTATE } from '../../shared/engines/postgres/sqlstate.js';
import { WireError } from '../../shared/errors.js';
import type { NodeLink } from '../coordinator.js';
import type { Login, Relay, RelayedClient } from '../engines/postgres/index.js';
import type { Visitor } from '../routing/admission.js';
import type { Destination } from '../routing/destinations.js';
import type { Directory } from '../routing/directory.js';
import type { ProjectEntry } from '../routing/projects.js';
import type { LiveRoute } from '../routing/route.js';
import type { CancelKeys } from './cancel-keys.js';
import { guardMemory } from './memory-guard.js';
import type { ClientReport, Question } from './questions.js';
import { type Client, RouteClients } from './route-clients.js';

/** A visitor whom `refusal` lets in. */
export interface Admissible {
  visitor: Visitor;
  project: ProjectEntry;
  destination: Destination;
}

type Connection = Omit<Login, 'route' | 'grant' | 'mode' | 'source' | 'cancelKey' | 'rekey'>;

export const SHUTTING_DOWN = new WireError(SQLSTATE.cannotConnectNow, 'the database system is shutting down');
const SHUT_DOWN = new WireError(SQLSTATE.adminShutdown, 'terminating connection due to administrator command');
const PROCESS_FULL = new WireError(
  SQLSTATE.tooManyConnections,
  'sorry, too many clients already',
  'The operator can raise TENANTRY_MAX_CLIENTS, or add workers or nodes.',
);

/** The clients that are logged in to this process, by the wire or through the gateway. */
export class Clients {
  readonly #routes = new Map<string, RouteClients>();
  readonly #byCancelKey = new Map<string, RelayedClient>();
  readonly #events = new EventEmitter();
  readonly #stopGuarding: () => void;
  #draining = false;

  constructor(
    private readonly directory: Directory,
    private readonly relay: Relay,
    private readonly node: NodeLink,
    private readonly cancelKeys: CancelKeys,
    private readonly limits: Pick<Config, 'maxClients' | 'clientMemoryMb'>,
  ) {
    this.#stopGuarding = guardMemory(this.#routes, limits.clientMemoryMb * 2 ** 20);
  }

  /** Counts the visitor against `max_connections`, then relays the connection that `accept` gives up. */
  async enter(admissible: Admissible, accept: () => Connection): Promise<{ relayed: RelayedClient; route: LiveRoute }> {
    const { visitor } = admissible;
    const client: Client = { visitor, relayed: undefined, key: '' };
    const route = this.#routeOf(admissible);
    route.clients.add(client);
    let counted = false;
    try {
      const { id, name, settings } = route.current;
      counted = await this.node.admit(id, settings.max_connections);
      if (!counted) throw tooManyClients(name, settings.max_connections);
      // The catalog may have changed while the node was asked.
      const refusal = this.#draining ? SHUTTING_DOWN : route.refusal(visitor);
      if (refusal) throw refusal;
      if (this.#byCancelKey.size >= this.limits.maxClients) throw PROCESS_FULL;
      const connection = accept();
      const cancelKey = this.#issueKey(client);
      const [mode, source] = visitor.wire ? ([visitor.wire.port, 'proxy'] as const) : (['pooled', 'api'] as const);
      const rekey = mode === 'direct' ? this.#issueKey.bind(this, client) : undefined;
      client.relayed = this.relay.start({ ...connection, route, grant: visitor.grant, mode, source, cancelKey, rekey });
      this.#keep(route, client, connection.stream, client.relayed);
      return { relayed: client.relayed, route };
    } catch (error) {
      this.#leave(route, client, counted);
      throw error;
    }
  }

  /** False when the client is not here. */
  async cancel(key: string): Promise<boolean> {
    const client = this.#byCancelKey.get(key);
    await client?.cancel();
    return client !== undefined;
  }

  /** Never rejects. */
  async answer(question: Question): Promise<ClientReport[]> {
    const concerned = this.#concernedBy(question);
    const reports = concerned.map((client) => client.report());
    if (question.type === 'evict') {
      const { sqlstate, message, hint } = question.error;
      for (const client of concerned) client.end(new WireError(sqlstate, message, hint));
    } else if (question.type !== 'list') {
      await Promise.all(
        concerned.map((client) => (question.type === 'cancel' ? client.cancel() : client.terminate(SHUT_DOWN))),
      );
    }
    return reports;
  }

  /** Ends each client once it has no open transaction, and all that are left after `timeoutMs`. */
  async drain(timeoutMs: number): Promise<void> {
    this.#draining = true;
    this.#stopGuarding();
    for (const client of [...this.#byCancelKey.values()]) client.endWhenIdle(SHUT_DOWN);
    if (this.#routes.size === 0) return;
    const deadline = setTimeout(() => this.#events.emit('drained'), timeoutMs);
    await once(this.#events, 'drained');
    clearTimeout(deadline);
    for (const client of [...this.#byCancelKey.values()]) client.end(SHUT_DOWN);
  }

  #concernedBy(question: Question): RelayedClient[] {
    if (question.type === 'evict') return [...this.#byCancelKey.values()].filter((one) => one.isTargetOf(question));
    return [...(this.#routes.get(question.routeId)?.clients ?? [])].flatMap(({ visitor, relayed }) => {
      // A session that is kept for the next HTTP request is nobody's connection.
      if (!relayed || relayed.gone || (!visitor.wire && relayed.asNew)) return [];
      const meant =
        question.type === 'list' || (relayed.pid === question.pid && roleCovers(question.role, visitor.grant.role));
      return meant ? relayed : [];
    });
  }

  /** Takes the place of any key that the client has. */
  #issueKey(client: Client, pid?: number): Buffer {
    const key = this.cancelKeys.make(pid);
    if (this.#byCancelKey.has(key.toString('hex'))) return this.#issueKey(client, pid);
    const kept = this.#byCancelKey.delete(client.key);
    client.key = key.toString('hex');
    if (kept && client.relayed) this.#byCancelKey.set(client.key, client.relayed);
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
  #keep(route: RouteClients, client: Client, stream: Duplex, relayed: RelayedClient): void {
    this.#byCancelKey.set(client.key, relayed);
    stream.on('close', () => {
      if (this.#byCancelKey.delete(client.key)) this.#leave(route, client, true);
    });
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

function tooManyClients(database: string, limit: number): WireError {
  const hint = `Its max_connections is ${limit}. Close other connections, or raise it in the workspace's settings.`;
  return new WireError(SQLSTATE.tooManyConnections, `too many connections for database "${database}"`, hint);
}
