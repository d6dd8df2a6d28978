import { randomUUID } from 'node:crypto';
import { SQLSTATE } from '../../shared/engines/postgres/sqlstate.js';
import { WireError } from '../../shared/errors.js';
import { SCRAM_ITERATIONS } from '../../shared/secrets/scram.js';
import { hmac } from '../../shared/secrets/tokens.js';
import type { Vault } from '../../shared/secrets/vault.js';
import type { Startup } from '../engines/postgres/login.js';
import { authenticationOk, authenticationSaslContinue } from '../engines/postgres/wire/backend-messages.js';
import * as scram from '../engines/postgres/wire/scram.js';
import { refusal, type Visitor } from '../routing/admission.js';
import type { Credential, Destination } from '../routing/destinations.js';
import type { Directory } from '../routing/directory.js';
import type { Port, ProjectEntry } from '../routing/projects.js';
import type { Newcomer } from './pending-connection.js';

const SALT_BYTES = 16;

/** The one answer to a wrong password, project, database or scope. `reason` is for the log alone. */
export class LoginFailed extends WireError {
  constructor(
    readonly startup: Startup,
    readonly reason: string,
  ) {
    const user = Buffer.from(startup.user, 'latin1').toString();
    super(SQLSTATE.invalidPassword, `password authentication failed for user "${user}"`);
  }
}

export interface Authenticated {
  visitor: Visitor;
  credential: Credential;
  project: ProjectEntry;
  destination: Destination;
  /** The messages that end the login, not yet sent. */
  acceptance: Buffer;
}

/** Finds the credential whose password the client knows. Until it has, nothing tells the client what exists. */
export class Authenticator {
  readonly #saltKey: Buffer;

  constructor(
    private readonly directory: Directory,
    vault: Vault,
  ) {
    this.#saltKey = vault.deriveKey('made-up-salts');
  }

  async authenticate(client: Newcomer, startup: Startup, port: Port, endPoint?: Buffer): Promise<Authenticated> {
    client.socket.write(scram.offerMechanisms(endPoint));
    const first = scram.parseClientFirst(await readSasl(client), endPoint);
    const known = await this.directory.project(startup.user);
    const salt = known?.salt ?? hmac(this.#saltKey, startup.user).subarray(0, SALT_BYTES);
    const challenge = scram.makeChallenge(first, randomUUID(), salt, SCRAM_ITERATIONS);
    client.socket.write(authenticationSaslContinue(challenge.serverFirst));
    const proof = scram.parseClientFinal(await readSasl(client), challenge);

    const judge = (project?: ProjectEntry, destination?: Destination): Authenticated | WireError => {
      if (!project) return new LoginFailed(startup, 'unknown project');
      if (!destination) return new LoginFailed(startup, 'unknown database');
      const credential = destination.credentials.find(({ verifier }) => scram.proves(proof, verifier));
      if (!credential)
        return new LoginFailed(startup, 'wrong password, or a credential that is revoked or out of scope');
      if (credential.expiresAt <= Date.now()) return new LoginFailed(startup, 'expired credential');
      const visitor = { grant: credential.grant, wire: { credentialId: credential.id, address: client.address, port } };
      const acceptance = Buffer.concat([scram.saslFinal(proof, credential.verifier), authenticationOk]);
      return refusal(visitor, project, destination) ?? { visitor, credential, project, destination, acceptance };
    };

    const cached = judge(...this.directory.peek(startup.user, startup.database));
    if (!(cached instanceof WireError)) return cached;
    // A key made or a tenant resumed a moment ago is not in the cache yet, so the catalog has the last word.
    const fresh = judge(...(await this.directory.read(startup.user, startup.database)));
    if (fresh instanceof WireError) throw fresh;
    return fresh;
  }
}

async function readSasl(client: Newcomer): Promise<Buffer> {
  await client.leaveOnTerminate();
  return client.read(scram.saslBodyLength(await client.read(5)));
}
