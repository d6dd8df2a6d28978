import type { ServerLogin } from '../../shared/catalog/server-address.js';
import type { Outage, PlacedDatabase, Server, ServerCapability } from '../../shared/catalog/tables/core.js';
import type { Config } from '../../shared/config/config.js';
import type { Services } from '../services.js';

export interface ServerIdentity {
  systemId: string;
  /** Servers made from one disk image share a `systemId`, but not this. */
  startedAt: string;
  standby: boolean;
  /** Those of the given databases that it lacks. */
  missing: string[];
}

/** Without an identity, `outage` is null if the server is merely too busy to say. */
export interface Probe {
  identity?: ServerIdentity;
  outage: Outage | null;
  cause?: unknown;
}

export interface Shortfalls {
  /** What the server must change. Each completes a list after a colon. */
  missing: string[];
  /** Sentences. */
  warnings: string[];
}

/** Tenantry's own session on a server that need not be in the catalog. */
export interface Inspection {
  /** As it worked, which may be with TLS where none was asked for. */
  login: ServerLogin;
  /** What this login cannot do there. */
  lacks?: ServerCapability[];
  /** The backends that proxies may hold there. */
  backendBudget(role: { isFirst: boolean }): number;
  identify(databases: PlacedDatabase[]): Promise<ServerIdentity>;
  checkRequirements(): Promise<Shortfalls>;
  /** Tries the programs that backups and recovery will run. Its warnings are of what this node lacks. */
  tryPrograms(kind: Server['kind']): Promise<Shortfalls>;
  /** Held until the inspection ends. */
  lock(): Promise<void>;
}

/** A server that a node runs on its own host. */
export interface LocalServer {
  /** Does nothing if it exists. */
  create(password: string): Promise<void>;
  /** Starts it unless it runs, and resolves to its port: the preferred one, if that is free. */
  start(preferredPort?: number): Promise<number>;
  runningPort(): Promise<number | undefined>;
  destroy(): Promise<void>;
}

export interface Servers {
  /** Whether this node has the engine's programs. */
  isInstalled(config: Config): boolean;
  /** Its errors complete "cannot be used, since …", and never repeat the URL. */
  parseUrl(url: string): ServerLogin;
  /** `url` is where the login came from, if it is new. A failed login is a 400. */
  inspect<Result>(
    services: Services,
    given: { login: ServerLogin; url?: string },
    work: (inspection: Inspection) => Promise<Result>,
  ): Promise<Result>;
  /** Asks on a new connection, and waits for nothing long. `sample` has some databases that should be there. */
  probe(services: Services, server: Server, sample: PlacedDatabase[]): Promise<Probe>;
  /** Ends the connections that were made under these values of `Services.applicationName`. */
  endConnections(services: Services, server: Server, applicationNames: string[]): Promise<void>;
  /** Closes this node's own connections to all servers. */
  disconnect(services: Services): Promise<void>;
  local: {
    /** What the catalog records of one that is yet to be made. */
    defaults: Pick<Server, 'address' | 'superuser' | 'maintenance_database' | 'max_backends'>;
    /** Where its servers listen, if other hosts may reach them. */
    host?(config: Config): string;
    open(services: Services, serverId: string): Promise<LocalServer>;
    /** Must work while the catalog is down. */
    stopAll(services: Services): Promise<void>;
  };
}
