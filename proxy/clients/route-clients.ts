import { isDeepStrictEqual } from 'node:util';
import { Refusal } from '../../shared/errors.js';
import { type AuthenticatedClient, refusal } from '../routing/admission.js';
import { type Destination, destinationKey } from '../routing/destinations.js';
import type { Directory } from '../routing/directory.js';
import type { ProjectEntry } from '../routing/projects.js';
import type { LiveRoute, Route } from '../routing/route.js';
import type { ClientSession } from './session.js';

const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface Client {
  who: AuthenticatedClient;
  /** Undefined until its login is complete. */
  session: ClientSession | undefined;
  /** Its cancel key, in hex. */
  key: string;
}

/** This process's clients of one route. It follows the catalog for them, and ends each that could no longer log in. */
export class RouteClients implements LiveRoute {
  readonly clients = new Set<Client>();
  readonly #listeners = new Set<(previous: Route) => void>();
  readonly #unwatch: (() => void)[];
  #project: ProjectEntry | undefined;
  #destination: Destination | undefined;
  #expiry: NodeJS.Timeout | undefined;

  constructor(
    private readonly directory: Directory,
    public current: Route,
    project: ProjectEntry,
    destination: Destination,
  ) {
    this.#project = project;
    this.#destination = destination;
    this.#unwatch = [
      directory.projects.watch(project.id, project, (next) => {
        this.#project = next;
        this.#endRefused();
      }),
      directory.destinations.watch(this.#key, destination, (next) => this.#follow(next)),
    ];
    this.#endRefused();
  }

  async refresh(): Promise<void> {
    await this.directory.destinations.read(this.#key).catch(() => {});
  }

  onChange(listener: (previous: Route) => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  refusal(who: AuthenticatedClient): Refusal | undefined {
    return refusal(who, this.#project, this.#destination);
  }

  close(): void {
    for (const unwatch of this.#unwatch) unwatch();
    clearTimeout(this.#expiry);
  }

  get #key(): string {
    return destinationKey(this.current.projectId, this.current.name);
  }

  #follow(next: Destination | undefined): void {
    const previous = this.current;
    // A namesake made after this route was deleted is another database.
    this.#destination = next?.target.routeId === previous.id ? next : undefined;
    this.#endRefused();
    const route = this.#destination?.route;
    if (!route || isDeepStrictEqual(route, previous)) return;
    this.current = route;
    for (const listener of [...this.#listeners]) listener(previous);
  }

  #endRefused(): void {
    const now = Date.now();
    for (const { who, session } of [...this.clients]) {
      const reason = this.refusal(who);
      if (reason) session?.end(new Refusal('terminated', `terminating connection: ${reason.message}`));
    }
    clearTimeout(this.#expiry);
    const waits = (this.#destination?.credentials ?? []).map(({ expiresAt }) => expiresAt - now);
    const wait = Math.min(...waits.filter((ms) => ms > 0));
    if (Number.isFinite(wait))
      this.#expiry = setTimeout(() => this.#endRefused(), Math.min(wait, LONGEST_TIMER_MS)).unref();
  }
}
