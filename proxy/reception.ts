import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Counter } from 'prom-client';
import { cidrMatcher, normalizeAddress } from '../shared/addresses.js';
import { SQLSTATE } from '../shared/engines/postgres/sqlstate.js';
import { WireError } from '../shared/errors.js';
import type { Runtime } from '../shared/runtime.js';
import { SHUTTING_DOWN } from './clients/clients.js';
import { handshake, readProxyHeader, type Startup, type TlsIdentity } from './engines/postgres/login.js';
import { FailedLogins } from './login/failed-logins.js';
import { Authenticator, LoginFailed } from './login/gate.js';
import { KeyUsage } from './login/key-usage.js';
import { ClientGone, Newcomer } from './login/pending-connection.js';
import type { ProxyProcess } from './process.js';
import type { Port } from './routing/projects.js';

const TIMED_OUT = new WireError(SQLSTATE.queryCanceled, 'canceling authentication due to timeout');
const CROWDED_OUT = new WireError(SQLSTATE.tooManyConnections, 'too many clients are logging in', 'Try again.');
const INTERNAL = new WireError(SQLSTATE.internalError, 'the login failed because of a fault in Tenantry');
const LOGGED_NAME_LENGTH = 128;

/** Takes each new wire connection through its phases: handshake, then cancel, or authenticate and relay. */
export class Reception {
  /** Those that have not logged in, oldest first, each with its timeout. */
  readonly #pending = new Map<Newcomer, NodeJS.Timeout>();
  readonly #authenticator: Authenticator;
  readonly #failures: FailedLogins;
  readonly #keyUsage: KeyUsage;
  readonly #isBalancer: (address: string) => boolean;
  readonly #logins: Counter<'result'>;

  constructor(
    private readonly runtime: Runtime,
    private readonly proxy: ProxyProcess,
    /** For connections from now on. */
    public tls: TlsIdentity,
  ) {
    const { config, metrics } = runtime;
    this.#authenticator = new Authenticator(proxy.directory, runtime.vault);
    this.#failures = new FailedLogins(config.failedLoginLimit);
    this.#keyUsage = new KeyUsage(runtime);
    this.#isBalancer = cidrMatcher(config.proxyProtocol === 'off' ? [] : config.trustedProxies);
    this.#logins = new Counter({
      name: 'tenantry_wire_logins_total',
      help: 'Wire logins, by result: ok, or the SQLSTATE of the refusal',
      labelNames: ['result'],
      registers: [metrics],
    });
  }

  async receive(socket: Socket, port: Port): Promise<void> {
    const { config } = this.runtime;
    // One certificate for the whole login, even if it is reloaded meanwhile.
    const { tls } = this;
    const client = new Newcomer(socket, peerAddress(socket));
    this.#expect(client);
    try {
      if (this.#isBalancer(client.address)) await readProxyHeader(client, config.proxyProtocol === 'required');
      const request = await handshake(client, tls);
      if (request.kind === 'startup') return await this.#logIn(client, request, port, tls);
      if (this.proxy.cancelKeys.isGenuine(request.key)) await this.proxy.node.cancel(request.key.toString('hex'));
      client.close();
    } catch (error) {
      await this.#refuse(client, error);
    } finally {
      clearTimeout(this.#pending.get(client));
      this.#pending.delete(client);
    }
  }

  async close(): Promise<void> {
    for (const client of this.#pending.keys()) client.close(SHUTTING_DOWN);
    await this.#keyUsage.flush();
  }

  /** At the limit the oldest goes, not the newest: a real login is quick, so idle connections cannot keep it out. */
  #expect(client: Newcomer): void {
    const { loginTimeoutMs, maxPendingLogins } = this.runtime.config;
    for (const [oldest, timeout] of this.#pending) {
      if (this.#pending.size < maxPendingLogins) break;
      clearTimeout(timeout);
      this.#pending.delete(oldest);
      void this.#refuse(oldest, CROWDED_OUT);
    }
    const timeout = setTimeout(() => this.#refuse(client, TIMED_OUT), loginTimeoutMs);
    this.#pending.set(client, timeout);
  }

  async #logIn(client: Newcomer, startup: Startup, port: Port, tls: TlsIdentity): Promise<void> {
    const login = await this.#authenticator.authenticate(client, startup, port, tls.endPoint);
    await this.proxy.clients.enter(login, () => {
      if (client.gone) throw new ClientGone();
      const stream = client.socket;
      // The relay's greeting goes out in the same packet.
      stream.cork();
      process.nextTick(() => stream.uncork());
      stream.write(login.acceptance);
      return { stream, unread: client.detach(), parameters: startup.parameters };
    });
    this.#logins.inc({ result: 'ok' });
    if (login.credential.isKey) this.#keyUsage.note(login.credential.id);
  }

  async #refuse(client: Newcomer, error: unknown): Promise<void> {
    if (error instanceof ClientGone) return;
    const { log } = this.runtime;
    const { address } = client;
    const refusal = error instanceof WireError ? error : INTERNAL;
    this.#logins.inc({ result: refusal.sqlstate });
    if (error instanceof LoginFailed) {
      const user = error.startup.user.slice(0, LOGGED_NAME_LENGTH);
      const database = error.startup.database.slice(0, LOGGED_NAME_LENGTH);
      const delayMs = this.#failures.record(address, user, database);
      log.info(
        { address, user: maskSecrets(user), database: maskSecrets(database), reason: error.reason },
        'login failed',
      );
      if (delayMs > 0) await sleep(delayMs);
    } else if (refusal === INTERNAL) log.error({ err: error, address }, 'a login failed unexpectedly');
    else log.info({ address, sqlstate: refusal.sqlstate, reason: refusal.message }, 'connection refused');
    client.close(refusal);
  }
}

function peerAddress({ remoteAddress = '', remoteFamily }: Socket): string {
  return remoteFamily === 'IPv4' ? remoteAddress : (normalizeAddress(remoteAddress) ?? '');
}

/** People paste a password or key where the user name belongs. */
function maskSecrets(name: string): string {
  return name.replace(/(tdb_(?:sk_|[0-9a-f]{9})|dtk_).*/s, '[a secret]');
}
