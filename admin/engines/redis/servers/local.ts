import { chmod, mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { askKeeper } from '../../../../shared/engines/redis/reach.js';
import { replaceFile } from '../../../../shared/files.js';
import type { Servers } from '../../../engine/servers.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER, type ClusterHost } from '../../../servers/cluster-host.js';
import { localServers, type StopMode } from '../../../servers/server-folder.js';
import { type Launch, ServerProcess } from '../../../servers/server-process.js';
import { databasesIn, type KeeperSettings } from '../keeper/keeper.js';
import { endProcess } from '../keeper/process.js';

const FOLDER_PREFIX = 'redis-';
/** Each process has its own limit, so this only bounds the proxies' sockets. */
export const KEEPER_BACKENDS = 50_000;
/** The user who runs the databases' processes passes through these folders, and can change nothing in them. */
const PASSABLE = 0o711;

/** It runs as this node's user, who can read its code. */
class KeeperProcess extends ServerProcess {
  protected readonly mark = join(this.dataFolder, 'keeper.json');

  constructor(
    private readonly databasesHost: ClusterHost,
    name: string,
  ) {
    super({ ...databasesHost, user: undefined }, name, 'keeper');
  }

  override async stop(mode: StopMode = 'fast'): Promise<void> {
    await super.stop(mode);
    // A keeper that was killed has left its processes running.
    const folder = databasesIn(this.dataFolder);
    const names = this.exists ? await readdir(folder) : [];
    for (const name of names) await endProcess(join(folder, name), mode === 'fast' ? 'SIGTERM' : 'SIGKILL');
  }

  protected async initialise(draft: string, password: string): Promise<void> {
    await mkdir(databasesIn(draft), { recursive: true });
    for (const folder of [this.folder, draft, databasesIn(draft)]) await chmod(folder, PASSABLE);
    await replaceFile(join(draft, 'password'), password);
  }

  protected async prepare(port: number): Promise<Launch> {
    const { config, user } = this.databasesHost;
    const settings: KeeperSettings = {
      id: basename(this.folder).slice(FOLDER_PREFIX.length),
      password: await this.#password(),
      host: config.redisKeeperHost,
      port,
      user,
      redisBin: config.redisBin,
      idleMs: config.redisIdleSeconds * 1000,
      logFile: this.logFile,
    };
    await writeFile(this.mark, JSON.stringify(settings), { mode: 0o600 });
    const main = fileURLToPath(new URL('../keeper/main.js', import.meta.url));
    return { path: process.execPath, args: [main, this.mark], env: { HOME: process.env.HOME } };
  }

  protected async isReady(port: number): Promise<boolean> {
    const address = { ...local.defaults.address, host: this.host.config.redisKeeperHost, port };
    const superuser = { name: CLUSTER_SUPERUSER, secret: await this.#password() };
    return askKeeper(address, superuser, ['identify', []], AbortSignal.timeout(1_000)).then(
      ([, socket]) => socket.destroy().destroyed,
      () => false,
    );
  }

  #password(): Promise<string> {
    return readFile(join(this.dataFolder, 'password'), 'utf8');
  }
}

export const local: Servers['local'] = {
  defaults: {
    address: { host: CLUSTER_ADDRESS, port: 0, sslmode: 'require', keeper: true },
    superuser: CLUSTER_SUPERUSER,
    maintenance_database: '',
    max_backends: KEEPER_BACKENDS,
  },
  host: (config) => config.redisKeeperHost,
  ...localServers(KeeperProcess, FOLDER_PREFIX),
};
