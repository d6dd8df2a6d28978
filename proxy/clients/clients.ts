import { EventEmitter, once } from 'node:events';
import type { Duplex } from 'node:stream';
import type { Config } from '../../shared/config/config.js';
import { SQLSTATE, WireError } from '../../shared/errors.js';
import type { NodeLink } from '../coordinator.js';
import type { CancelKeys } from '../phases/cancel.js';
import type { Login, Relay, RelayedClient } from '../phases/relay.js';
import type { Visitor } from '../routing/admission.js';
import type { Destination } from '../routing/destinations.js';
import type { Directory } from '../routing/directory.js';
import type { ProjectEntry } from '../routing/projects.js';
import type { LiveRoute } from '../routing/route.js';
import { guardMemory } from './memory-guard.js';
import { type Client, RouteClients } from './route-clients.js';

/** A visitor whom `refusal` lets in. */
export interface Admissible {
  visitor: Visitor;
  project: ProjectEntry;
  destination: Destination;
}

type Connection = Omit<Login, 'route' | 'grant' | 'mode' | 'source' | 'cancelKey'>;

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
    const client: Client = { visitor, relayed: undefined };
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
      const cancelKey = this.cancelKeys.make();
      const [mode, source] = visitor.wire ? ([visitor.wire.port, 'proxy'] as const) : (['pooled', 'api'] as const);
      client.relayed = this.relay.start({ ...connection, route, grant: visitor.grant, mode, source, cancelKey });
      this.#keep(route, client, connection.stream, cancelKey.toString('hex'), client.relayed);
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

  #routeOf({ project, destination }: Admissible): RouteClients {
    const { route } = destination;
    if (!route) throw new Error('A database that is not provisioned cannot admit a client.');
    const clients = this.#routes.get(route.id) ?? new RouteClients(this.directory, route, project, destination);
    this.#routes.set(route.id, clients);
    return clients;
  }

  // A method of its own, so that the listener keeps nothing else of the login alive.
  #keep(route: RouteClients, client: Client, stream: Duplex, key: string, relayed: RelayedClient): void {
    this.#byCancelKey.set(key, relayed);
    stream.on('close', () => {
      if (this.#byCancelKey.delete(key)) this.#leave(route, client, true);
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
