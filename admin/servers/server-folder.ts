/** What every server that a node runs on its own host has: a folder, and a process that outlives a killed node. */
import { existsSync } from 'node:fs';
import { readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import pMap from 'p-map';
import type { LocalServer, Servers } from '../engine/servers.js';
import { isUuid } from '../http/fields.js';
import type { Services } from '../services.js';
import { type ClusterHost, clusterHost, makeClusterFolder } from './cluster-host.js';

const STOPS_AT_ONCE = 4;

export type StopMode = 'fast' | 'immediate';

export abstract class ServerFolder<Settings = never> {
  readonly folder: string;
  readonly dataFolder: string;
  readonly logFile: string;

  constructor(
    readonly host: ClusterHost,
    name: string,
    protected readonly program: string,
  ) {
    this.folder = join(host.folder, name);
    this.dataFolder = join(this.folder, 'data');
    this.logFile = join(this.folder, `${program}.log`);
  }

  /** Starts it unless it runs, and resolves to its port: the preferred one, or if that is taken, another. */
  abstract start(preferredPort?: number, settings?: Settings): Promise<number>;
  abstract stop(mode?: StopMode): Promise<void>;
  abstract runningPort(): Promise<number | undefined>;
  /** Makes `draft`, which then becomes the data folder. */
  protected abstract initialise(draft: string, password: string): Promise<void>;

  get exists(): boolean {
    return existsSync(this.dataFolder);
  }

  /** Does nothing if it exists. It appears whole or not at all. */
  async create(password: string): Promise<void> {
    if (this.exists) return;
    await this.#remove();
    await makeClusterFolder(this.host, this.folder);
    const draft = join(this.folder, `draft-${process.pid}`);
    await this.initialise(draft, password);
    await rename(draft, this.dataFolder);
  }

  async destroy(): Promise<void> {
    await this.stop('immediate');
    await this.#remove();
  }

  #remove(): Promise<void> {
    return rm(this.folder, { recursive: true, force: true, maxRetries: 5 });
  }
}

export type ServerKind<Server> = new (host: ClusterHost, name: string) => Server;

/** This node's servers whose folders' names begin with `prefix`, by the rest of the name. */
export async function listFolders<Server>(
  services: Services,
  Kind: ServerKind<Server>,
  prefix: string,
): Promise<Map<string, Server>> {
  const host = await clusterHost(services);
  const names = (await readdir(host.folder)).filter((name) => name.startsWith(prefix));
  return new Map(names.map((name) => [name.slice(prefix.length), new Kind(host, name)]));
}

/** An engine's local servers, each in a folder that is named by `prefix` and its id. */
export function localServers<Settings>(
  Kind: ServerKind<ServerFolder<Settings>>,
  prefix: string,
  settingsOf?: (services: Services) => Settings,
): Pick<Servers['local'], 'open' | 'stopAll'> {
  return {
    async open(services, serverId): Promise<LocalServer> {
      const server = new Kind(await clusterHost(services), prefix + serverId);
      return {
        create: (password) => server.create(password),
        async start(preferredPort): Promise<number> {
          if (!server.exists) throw new Error(`The server's data is missing from ${server.folder}.`);
          return server.start(preferredPort, settingsOf?.(services));
        },
        runningPort: () => server.runningPort(),
        destroy: () => server.destroy(),
      };
    },

    async stopAll(services): Promise<void> {
      // Without a prefix, only the id tells them from other folders.
      const own = [...(await listFolders(services, Kind, prefix))].filter(([id]) => prefix || isUuid(id));
      const stop = ([id, server]: (typeof own)[number]): Promise<void> =>
        server.stop().catch((err: unknown) => services.log.error({ err, server: id }, 'a local server did not stop'));
      await pMap(own, stop, { concurrency: STOPS_AT_ONCE });
    },
  };
}
