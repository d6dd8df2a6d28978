import type { GatewayRequest } from '../../../../shared/gateway.js';
import { nodeState } from '../../../services.js';
import type { Session } from './session.js';

const KEEP_MS = 25;
/** A spare counts as a client of its database, so spares are few and soon gone. */
const SHARE_OF_CONNECTIONS = 0.2;

interface Spare {
  session: Session;
  since: number;
}

/** Sessions that have run only plain reads, kept for a moment. Opening one costs more than a small query does. */
class SpareSessions {
  /** The longest unused first. */
  readonly #byDestination = new Map<string, Spare[]>();
  #timer: NodeJS.Timeout | undefined;

  take(request: GatewayRequest): Session | undefined {
    const session = this.#byDestination.get(keyOf(request))?.pop()?.session;
    if (!session || session.isAsNewFor(request)) return session;
    void session.close();
    return undefined;
  }

  /** False if the caller must close it. */
  keep(request: GatewayRequest, session: Session): boolean {
    const key = keyOf(request);
    const spares = this.#byDestination.get(key) ?? [];
    const room = Math.floor(session.settings.max_connections * SHARE_OF_CONNECTIONS);
    if (spares.length >= room || !session.isAsNewFor(request)) return false;
    spares.push({ session, since: performance.now() });
    this.#byDestination.set(key, spares);
    this.#timer ??= setInterval(() => this.#closeUnused(), KEEP_MS).unref();
    return true;
  }

  #closeUnused(): void {
    const oldest = performance.now() - KEEP_MS;
    for (const [key, spares] of this.#byDestination) {
      while (spares[0] && spares[0].since < oldest) void spares.shift()?.session.close();
      if (spares.length === 0) this.#byDestination.delete(key);
    }
    if (this.#byDestination.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}

function keyOf({ projectId, database, grant, streaming }: GatewayRequest): string {
  return `${projectId} ${database} ${grant.role} ${streaming}`;
}

export const spareSessions = nodeState(() => new SpareSessions());
