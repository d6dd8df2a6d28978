/** What is said of a server that cannot be used, and how work on one is kept from waiting for ever. */
import type { ServerAddress } from '../../shared/catalog/server-address.js';
import type { Outage, Server } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';

const CAUSES: Record<Outage, string> = {
  down: 'is down',
  hung: 'does not answer',
  login_refused: "refuses Tenantry's login",
  certificate: 'fails the TLS check',
  replaced: 'has been replaced by one without its databases',
  standby: 'has become a standby',
};

/** Whether it may be given up. A server with any other outage still has its data, and needs only new settings. */
export function isGone(outage: Outage | null): boolean {
  return outage === 'down' || outage === 'hung' || outage === 'replaced';
}

/** Completes "The server …", with the operator's way out. It names no address, so a project may read it. */
export function describeOutage({ id }: Pick<Server, 'id'>, outage: Outage): string {
  const wayOut = isGone(outage)
    ? `bring it back, or rebuild its databases elsewhere with \`tenantry servers evacuate ${id}\``
    : `give its present URL or authority with \`tenantry servers update ${id}\``;
  return `${CAUSES[outage]}; the operator can ${wayOut}`;
}

export function serverUnreachable(server: Pick<Server, 'id'>, outage: Outage): ApiError {
  const fields = { reason: 'server_unreachable', server_id: server.id, outage };
  return new ApiError('unavailable', `The database server ${describeOutage(server, outage)}.`, fields);
}

const waiting = new Map<string, Set<() => void>>();
const keyOf = ({ host, port }: ServerAddress): string => `${host}:${port}`;

/** Has `cut` called if the server turns out to hang. Returns the way to withdraw it. */
export function cutIfHung(address: ServerAddress, cut: () => void): () => void {
  const key = keyOf(address);
  const cuts = waiting.get(key) ?? new Set();
  waiting.set(key, cuts.add(cut));
  return () => {
    if (cuts.delete(cut) && cuts.size === 0) waiting.delete(key);
  };
}

/** Fails all of this process's work on that server. Each piece holds a request, or one of the few places for jobs. */
export function cutOff(address: ServerAddress): void {
  for (const cut of [...(waiting.get(keyOf(address)) ?? [])]) cut();
}
