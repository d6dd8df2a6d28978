import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Db } from 'mongodb';
import { findProgram } from '../../../../shared/engines/mongodb/programs.js';
import { SetupError } from '../../../../shared/errors.js';
import {
  CLUSTER_ADDRESS,
  CLUSTER_SUPERUSER,
  type ClusterHost,
  makeClusterFolder,
  writeClusterFile,
} from '../../../servers/cluster-host.js';
import { type Launch, ServerProcess } from '../../../servers/server-process.js';
import { errnoOf, ignoring, isUnreachable } from '../errors.js';
import { cut, dial } from './connections.js';
import { MOST_BACKENDS, SNAPSHOT_WINDOW_SECONDS } from './requirements.js';

const NOT_YET_INITIALIZED = 94;
const BEING_CONFIGURED = [23, 109];
const SET_NAME = 'tenantry';
/** With a quarter of this, a document of 15 MB fails at times. The default is half of the host's memory, for each server. */
const CACHE_GB = 1;

const PARAMETERS = {
  enableLocalhostAuthBypass: false,
  authenticationMechanisms: 'SCRAM-SHA-256',
  // The least. Each password is 192 random bits or more.
  scramSHA256IterationCount: 5_000,
  minSnapshotHistoryWindowInSeconds: SNAPSHOT_WINDOW_SECONDS,
  diagnosticDataCollectionEnabled: false,
  // By default only a few commands run at once, and one tenant's that never yield would keep all others waiting.
  storageEngineConcurrentReadTransactions: 2 * MOST_BACKENDS,
  storageEngineConcurrentWriteTransactions: 2 * MOST_BACKENDS,
};

export interface MongodSettings {
  oplogSizeMB?: number;
  parameters?: Record<string, unknown>;
}

/** A replica set of one. Its key is its superuser's password, and lets the node set it up with no door left open. */
export class Mongod extends ServerProcess<MongodSettings> {
  readonly #settingsFile = join(this.folder, 'mongod.conf');
  readonly #keyFile = join(this.folder, 'key');
  protected readonly mark = `--config=${this.#settingsFile}`;

  constructor(host: ClusterHost, name: string) {
    super(host, name, 'mongod');
  }

  protected async initialise(draft: string, password: string): Promise<void> {
    await writeClusterFile(this.host, this.#keyFile, password);
    await makeClusterFolder(this.host, draft);
  }

  protected async prepare(port: number, { oplogSizeMB = 990, parameters }: MongodSettings = {}): Promise<Launch> {
    const path = findProgram(this.host.config.mongodbBin, 'mongod');
    if (!path) {
      throw new SetupError(
        'mongod was not found; run `tenantry engines install mongodb`, or check TENANTRY_MONGODB_BIN.',
      );
    }
    const settings = {
      net: { bindIp: CLUSTER_ADDRESS, port, unixDomainSocket: { enabled: false } },
      storage: { dbPath: this.dataFolder, wiredTiger: { engineConfig: { cacheSizeGB: CACHE_GB } } },
      systemLog: { destination: 'file', path: this.logFile, logAppend: true, quiet: true },
      // A slow command would be logged with its values.
      operationProfiling: { slowOpSampleRate: 0 },
      security: { keyFile: this.#keyFile },
      replication: { replSetName: SET_NAME, oplogSizeMB },
      setParameter: { ...PARAMETERS, ...parameters },
    };
    await writeClusterFile(
      this.host,
      this.#settingsFile,
      `# Written at every start.\n${JSON.stringify(settings, null, 2)}\n`,
    );
    return { path, args: [this.mark] };
  }

  protected async isReady(port: number): Promise<boolean> {
    const password = await readFile(this.#keyFile, 'utf8');
    const address = { host: CLUSTER_ADDRESS, port, sslmode: 'disable' } as const;
    try {
      const client = await dial({ address, user: '__system', password, database: 'local' });
      return await setUp(client.db('admin'), `${CLUSTER_ADDRESS}:${port}`, password).finally(() => cut(client));
    } catch (error) {
      if (isUnreachable(error) || BEING_CONFIGURED.includes(errnoOf(error) ?? 0)) return false;
      throw error;
    }
  }
}

/** Does what is left to do, and resolves to whether it serves. */
async function setUp(admin: Db, host: string, password: string): Promise<boolean> {
  const members = [{ _id: 0, host }];
  const { config } = (await admin.command({ replSetGetConfig: 1 }).catch(ignoring(NOT_YET_INITIALIZED))) ?? {};
  if (!config) {
    // A server that has a configuration may not have loaded it yet.
    if (await admin.client.db('local').collection('system.replset').findOne()) return false;
    await admin.command({ replSetInitiate: { _id: SET_NAME, members } });
  } else if (config.members.length === 1 && config.members[0].host !== host) {
    // On another port, it does not find itself in its set.
    await admin.command({ replSetReconfig: { ...config, members }, force: true });
  }
  if (!(await admin.command({ hello: 1 })).isWritablePrimary) return false;
  const { users } = await admin.command({ usersInfo: CLUSTER_SUPERUSER });
  if (users.length === 0) await admin.command({ createUser: CLUSTER_SUPERUSER, pwd: password, roles: ['root'] });
  return true;
}
