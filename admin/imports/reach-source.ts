import type { ServerAddress } from '../../shared/catalog/server-address.js';
import { messageOf } from '../../shared/errors.js';
import { SourceFailure } from '../engine/imports.js';
import type { Services } from '../services.js';
import { checkedAddresses } from './address-guard.js';
import type { SourceLogin } from './source-login.js';

export const CONNECT_TIMEOUT_MS = 10_000;
const MAX_ADDRESSES_TRIED = 3;

/** The checked address that answered, and the TLS mode that it took. Further connections go to the same. */
export interface Endpoint {
  hostaddr: string;
  address: ServerAddress;
}

interface Dialer<Client> {
  /** Connects to `hostaddr`, and never resolves the name again. */
  connect(endpoint: Endpoint): Promise<Client>;
  lacksTls(error: unknown): boolean;
  isUnreachable(error: unknown): boolean;
}

/** Connects to a user's database at an address that the guard admits. Fails with the last attempt's error. */
export async function reachSource<Client>(
  services: Services,
  login: SourceLogin,
  dialer: Dialer<Client>,
): Promise<{ client: Client; endpoint: Endpoint }> {
  const addresses = await checkedAddresses(login.hostaddr || login.host, services.config.importAllow);
  const wanted = login.sslmode ?? (login.ssl ? 'require' : 'prefer');
  const modes = wanted === 'prefer' || wanted === 'allow' ? (['require', 'disable'] as const) : [wanted];
  let failure: unknown;
  for (const hostaddr of addresses.slice(0, MAX_ADDRESSES_TRIED)) {
    for (const sslmode of modes) {
      const endpoint = { hostaddr, address: { host: login.host, port: login.port, sslmode, ca: login.ca } };
      try {
        return { client: await dialer.connect(endpoint), endpoint };
      } catch (error) {
        failure = error;
        if (!dialer.lacksTls(error)) break;
      }
    }
    if (!dialer.isUnreachable(failure)) break;
  }
  throw failure;
}

/** A tenant is out of service during its load, so that does not wait for a source for ever. */
export function silentSource({ config }: Services): SourceFailure {
  const wayOut = 'try again once it answers, or have the operator raise TENANTRY_LOAD_SILENCE_SECONDS';
  return unreadableSource(`it sent nothing for ${config.loadSilenceSeconds} s`, undefined, wayOut);
}

export function unreadableSource(
  cause: unknown,
  sqlstate?: string,
  wayOut = "check the connection and its user's rights",
): SourceFailure {
  const reason = messageOf(cause).slice(0, 500).replace(/\.$/, '');
  const message = `The source database could not be read (${reason}); ${wayOut}.`;
  return new SourceFailure('bad_request', message, { sqlstate });
}
