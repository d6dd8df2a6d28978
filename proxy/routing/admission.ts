import { denyAccess, type Grant } from '../../shared/access.js';
import { SERVING_STATUSES } from '../../shared/catalog/tables/core.js';
import { Refusal } from '../../shared/errors.js';
import type { Destination } from './destinations.js';
import type { Port, ProjectEntry } from './projects.js';

/** Where a connection came from, and which engine's port it reached. */
export interface Origin {
  readonly engine: string;
  readonly port: Port;
  readonly address: string;
}

/** Who a client has proved to be. */
export interface AuthenticatedClient {
  grant: Grant;
  /** Absent for SQL that arrives over HTTP, which the admin plane has authenticated. */
  wire?: Origin & { credentialId: string };
}

/** Why a client may not be connected. It is asked at login, and again whenever the catalog changes. */
export function refusal(
  { grant, wire }: AuthenticatedClient,
  project: ProjectEntry | undefined,
  destination: Destination | undefined,
): Refusal | undefined {
  if (!project || !destination) return new Refusal('bad-password', 'the database does not exist any more');
  if (wire) {
    const credential = destination.credentials.find(({ id }) => id === wire.credentialId);
    if (!credential || credential.expiresAt <= Date.now() || credential.grant.role !== grant.role) {
      return new Refusal('bad-password', 'the password was revoked or rotated, or has expired');
    }
    if (!project.admits(wire.address, wire.port)) {
      const hint = "Add it to the project's allowed_cidrs, or change its network_mode.";
      const message = `address ${wire.address} is not allowed on the ${wire.port} port of this project`;
      return new Refusal('address-denied', message, hint);
    }
    const engine = destination.route?.database.server.engine ?? wire.engine;
    if (engine !== wire.engine) {
      const hint = 'Use the connection string that the API gives for it.';
      return new Refusal('forbidden', `this port serves ${wire.engine}, and the database's engine is ${engine}`, hint);
    }
  } else if (denyAccess(grant, destination.target, 'http')) {
    const hint = 'A tenant or branch that is made again under an old name needs a new key or token.';
    return new Refusal('forbidden', 'this credential does not reach the database', hint);
  }
  const status = destination.tenantStatus;
  if (status && !SERVING_STATUSES.includes(status)) {
    return new Refusal('unavailable', `the tenant accepts no connections: its status is ${status}`);
  }
  if (destination.evacuating) {
    const message = 'the database server was lost, and the database is being rebuilt on another';
    return new Refusal('unavailable', message, 'Try again shortly.');
  }
  return destination.route ? undefined : new Refusal('unavailable', 'the database is still provisioning');
}
