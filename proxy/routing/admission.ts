import { denyAccess, type Grant } from '../../shared/access.js';
import { SERVING_STATUSES } from '../../shared/catalog/tables/core.js';
import { SQLSTATE } from '../../shared/engines/postgres/sqlstate.js';
import { WireError } from '../../shared/errors.js';
import type { Destination } from './destinations.js';
import type { Port, ProjectEntry } from './projects.js';

/** Who a client has proved to be. */
export interface Visitor {
  grant: Grant;
  /** Absent for SQL that arrives over HTTP, which the admin plane has authenticated. */
  wire?: { credentialId: string; address: string; port: Port };
}

/** Why a visitor may not be connected. It is asked at login, and again whenever the catalog changes. */
export function refusal(
  { grant, wire }: Visitor,
  project: ProjectEntry | undefined,
  destination: Destination | undefined,
): WireError | undefined {
  if (!project || !destination) return new WireError(SQLSTATE.invalidPassword, 'the database does not exist any more');
  if (wire) {
    const credential = destination.credentials.find(({ id }) => id === wire.credentialId);
    if (!credential || credential.expiresAt <= Date.now() || credential.grant.role !== grant.role) {
      return new WireError(SQLSTATE.invalidPassword, 'the password was revoked or rotated, or has expired');
    }
    if (!project.admits(wire.address, wire.port)) {
      const hint = "Add it to the project's allowed_cidrs, or change its network_mode.";
      const message = `address ${wire.address} is not allowed on the ${wire.port} port of this project`;
      return new WireError(SQLSTATE.invalidAuthorization, message, hint);
    }
  } else if (denyAccess(grant, destination.target, 'http')) {
    const hint = 'A tenant or branch that is made again under an old name needs a new key or token.';
    return new WireError(SQLSTATE.insufficientPrivilege, 'this credential does not reach the database', hint);
  }
  const status = destination.tenantStatus;
  if (status && !SERVING_STATUSES.includes(status)) {
    return new WireError(SQLSTATE.cannotConnectNow, `the tenant accepts no connections: its status is ${status}`);
  }
  if (destination.evacuating) {
    const message = 'the database server was lost, and the database is being rebuilt on another';
    return new WireError(SQLSTATE.cannotConnectNow, message, 'Try again shortly.');
  }
  return destination.route ? undefined : new WireError(SQLSTATE.cannotConnectNow, 'the database is still provisioning');
}
