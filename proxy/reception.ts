import type { Socket } from 'node:net';
import { Counter } from 'prom-client';
import { cidrMatcher, normalizeAddress } from '../shared/addresses.js';
import { Refusal } from '../shared/errors.js';
import type { Runtime } from '../shared/runtime.js';
import { SHUTTING_DOWN } from './clients/clients.js';
import { LoginFailed } from './login/gate.js';
import { ClientGone, PendingConnection } from './login/pending-connection.js';
import type { TlsIdentity } from './login/tls.js';
import type { ProxyProcess } from './process.js';
import type { Port } from './routing/projects.js';

const TIMED_OUT = new Refusal('timed-out', 'canceling authentication due to timeout');
const CROWDED_OUT = new Refusal('too-many-connections', 'too many clients are logging in', 'Try again.');
const INTERNAL = new Refusal('internal', 'the login failed because of a fault in Tenantry');
const MONITOR_SILENCE_MS = 300_000;

type Waiting = Map<PendingConnection, NodeJS.Timeout>;

/** Hands each new connection to its port's engine, and bounds how many may be logging in, and for how long. */
export class Reception {
  /** Those that have not logged in, oldest first, each with its timeout. */
  readonly #pending: Waiting = new Map();
  /** The same for those that have sent a heartbeat, and so may stay for as long as they go on. */
  readonly #monitors: Waiting = new Map();
  readonly #isBalancer: (address: string) => boolean;
  readonly #logins: Counter<'result'>;

  constructor(
    private readonly runtime: Runtime,
    private readonly proxy: ProxyProcess,
    /** For connections from now on. */
    public tls: TlsIdentity,
  ) {
    this.#isBalancer = cidrMatcher(runtime.config.trustedProxies);
    this.#logins = new Counter({
      name: 'tenantry_wire_logins_total',
      help: 'Wire logins, by result: ok, or the code of the refusal',
      labelNames: ['result'],
      registers: [runtime.metrics],
    });
  }

  async receive(socket: Socket, engine: string, port: Port): Promise<void> {
    const client = new PendingConnection(socket, peerAddress(socket), engine, port, this.tls);
    const { proxyProtocol, loginTimeoutMs, maxPendingLogins, maxClients } = this.runtime.config;
    if (proxyProtocol !== 'off' && this.#isBalancer(client.address)) client.proxyHeader = proxyProtocol;
    this.#expect(client, this.#pending, maxPendingLogins, loginTimeoutMs);
    client.onHeartbeat = () => this.#expect(client, this.#monitors, maxClients, MONITOR_SILENCE_MS);
    try {
      if (await this.proxy.protocolOf(client).logIn(client)) this.#logins.inc({ result: 'ok' });
    } catch (error) {
      this.#refuse(client, error);
    } finally {
      this.#forget(client);
    }
  }

  close(): void {
    for (const client of [...this.#pending.keys(), ...this.#monitors.keys()]) {
      this.proxy.protocolOf(client).refuse(client, SHUTTING_DOWN);
    }
  }

  /** At the limit the oldest goes, not the newest: a real login is quick, so idle connections cannot keep it out. */
  #expect(client: PendingConnection, among: Waiting, limit: number, withinMs: number): void {
    this.#forget(client);
    for (const oldest of among.keys()) {
      if (among.size < limit) break;
      this.#forget(oldest);
      this.#refuse(oldest, CROWDED_OUT);
    }
    const timeout = setTimeout(() => this.#refuse(client, TIMED_OUT), withinMs);
    among.set(client, timeout);
  }

  #forget(client: PendingConnection): void {
    clearTimeout(this.#pending.get(client) ?? this.#monitors.get(client));
    this.#pending.delete(client);
    this.#monitors.delete(client);
  }

  #refuse(client: PendingConnection, error: unknown): void {
    if (error instanceof ClientGone) return;
    const { log } = this.runtime;
    const { address } = client;
    const refusal = error instanceof Refusal ? error : INTERNAL;
    const code = this.proxy.protocolOf(client).refuse(client, refusal);
    this.#logins.inc({ result: code });
    if (refusal === INTERNAL) log.error({ err: error, address }, 'a login failed unexpectedly');
    else if (!(refusal instanceof LoginFailed))
      log.info({ address, code, reason: refusal.message }, 'connection refused');
  }
}

function peerAddress({ remoteAddress = '', remoteFamily }: Socket): string {
  return remoteFamily === 'IPv4' ? remoteAddress : (normalizeAddress(remoteAddress) ?? '');
}
