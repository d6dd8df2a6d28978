import PQueue from 'p-queue';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { type Login, loginFor, loginName, loginPassword } from '../../../../shared/engines/mysql/roles.js';
import { LOCK_SCOPE } from '../../../../shared/engines/mysql/sql/rewrite.js';
import { hmac } from '../../../../shared/secrets/tokens.js';
import { Pool, type PoolSetup } from '../../../pool/pool.js';
import type { PoolClient } from '../../../pool/slots.js';
import type { PhysicalDatabase, RouteServer } from '../../../routing/route.js';
import { AddingRoutines } from './adding-routines.js';
import { Backend } from './backend.js';
import { ServerConnection } from './connection.js';
import { Inspector } from './inspector.js';

const PIN_ADVICE = 'Release named locks and table locks, and drop temporary tables, as soon as they have served';

/** What a process knows of its MySQL servers. */
export class Servers {
  /** A client is greeted before its server is known, so with the version of the one that was last logged in to. */
  version = '8.4.0';
  readonly inspectors = new Map<string, Inspector>();
}

export class MysqlPool extends Pool<Backend, PoolClient<Backend> & { readonly options: number }> {
  /** Connections as the owner are outside the budget, so a pool has one at a time. */
  readonly asOwner = new PQueue({ concurrency: 1 });
  readonly addingRoutines = new AddingRoutines();

  constructor(
    setup: PoolSetup,
    private readonly servers: Servers,
  ) {
    super(setup, PIN_ADVICE);
  }

  get login(): Login {
    return loginFor(this.role, this.route.kind);
  }

  protected async connect(database: PhysicalDatabase, onEnding: () => void): Promise<Backend> {
    const options = this.waiting[this.opening - 1]?.client.options ?? this.waiting[0]?.client.options;
    const connection = await ServerConnection.open(serverLogin(database, this.login), options);
    this.servers.version = connection.version;
    const assignments = [`${LOCK_SCOPE} = x'${hmac(database.secret, 'locks').toString('hex')}'`];
    // Grants do not stop a routine that writes with its definer's rights.
    if (this.role === 'read') assignments.push('@@SESSION.transaction_read_only = ON');
    return new Backend(connection, assignments, this.#inspectorOf(database.server), onEnding);
  }

  #inspectorOf(server: RouteServer): Inspector {
    const { inspectors } = this.servers;
    const key = `${server.id}@${server.address.host}:${server.address.port}`;
    const inspector = inspectors.get(key) ?? new Inspector(this.setup.runtime, server);
    inspectors.set(key, inspector);
    return inspector;
  }
}

export function serverLogin({ name, server, secret }: PhysicalDatabase, login: Login): ServerLogin {
  return {
    address: server.address,
    user: loginName(name, login),
    password: loginPassword(secret, login),
    database: name,
  };
}
