import type { Duplex } from 'node:stream';
import type { Grant } from './access.js';
import type { RouteSettings } from './catalog/route-settings.js';

/**
 * The way from the admin plane into the proxy, inside one process. SQL that arrives over HTTP goes through it,
 * and so obeys the wire's roles, budget, holds, timeouts and logs. The `tenantry` command wires the two ends.
 */
export interface Gateway {
  /** Rejects with the `Refusal` that a wire client would get after a right password. */
  connect(request: GatewayRequest): Promise<GatewaySession>;
  /** The engine that `connect` would speak. Undefined if it would refuse. */
  engineOf(request: GatewayRequest): Promise<string | undefined>;
}

export interface GatewayRequest {
  projectId: string;
  /** The name a wire client would give, such as `shop__acme`. */
  database: string;
  grant: Grant;
  /** Exempt from `query_timeout_ms`, as COPY is. The caller keeps time itself. */
  streaming?: boolean;
}

export interface GatewaySession {
  /** Speaks the protocol of the database's engine, from just after the password was accepted. */
  stream: Duplex;
  settings(): RouteSettings;
  /** Whether it has run only plain reads, holds no backend, and is what `connect` would give `grant` now. */
  isAsNewFor(grant: Grant): boolean;
  /** Cancels the running statement, if there is one. */
  cancel(): void;
}
