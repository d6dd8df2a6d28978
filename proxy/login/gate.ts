import { randomBytes, timingSafeEqual } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { Refusal } from '../../shared/errors.js';
import type { Runtime } from '../../shared/runtime.js';
import { deriveScramKeys, SCRAM_ITERATIONS, type ScramVerifier } from '../../shared/secrets/scram.js';
import { hmac } from '../../shared/secrets/tokens.js';
import type { Admissible, Clients } from '../clients/clients.js';
import type { ClientSession, Login } from '../clients/session.js';
import { type Origin, refusal } from '../routing/admission.js';
import type { Credential, Destination } from '../routing/destinations.js';
import type { Directory } from '../routing/directory.js';
import type { ProjectEntry } from '../routing/projects.js';
import { FailedLogins } from './failed-logins.js';
import { KeyUsage } from './key-usage.js';

const SALT_BYTES = 16;
const LOGGED_NAME_LENGTH = 128;

/** The project's id and the database's name, as the client gave them, read as latin1. */
export interface Names {
  user: string;
  database: string;
}

/** The one answer to a wrong password, project, database or scope. `why` is for the log alone. */
export class LoginFailed extends Refusal {
  constructor(
    user: string,
    readonly why: string,
  ) {
    super('bad-password', `password authentication failed for user "${Buffer.from(user, 'latin1')}"`);
  }
}

export interface Admitted extends Admissible {
  credential: Credential;
  /** For a login that named no database: the routes that its password opens. `destination` is the first. */
  opens?: string[];
}

/** Finds the credential whose password a client knows. Until it has, nothing tells the client what exists. */
export class Gate {
  readonly #saltKey: Buffer;
  readonly #failures: FailedLogins;
  readonly #keyUsage: KeyUsage;
  /** The stored keys of passwords that were right, by a keyed hash. Revocation needs nothing of it. */
  readonly #derived = new LRUCache<string, Buffer>({ max: 20_000 });
  /** What an alias and its right password stood for, by a keyed hash. */
  readonly #aliases = new LRUCache<string, Names>({ max: 20_000 });
  readonly #derivedKey = randomBytes(32);

  constructor(
    private readonly runtime: Runtime,
    private readonly directory: Directory,
    private readonly clients: Clients,
  ) {
    this.#saltKey = runtime.vault.deriveKey('made-up-salts');
    this.#failures = new FailedLogins(runtime.config.failedLoginLimit);
    this.#keyUsage = new KeyUsage(runtime);
  }

  /** The salt of all that user's verifiers. An unknown user gets a steady, made-up one. */
  async saltOf(user: string): Promise<Buffer> {
    return (await this.directory.project(user))?.salt ?? hmac(this.#saltKey, user).subarray(0, SALT_BYTES);
  }

  /** Rejects with a `Refusal`, late if this address keeps failing. */
  async authenticate(origin: Origin, names: Names, proves: (verifier: ScramVerifier) => boolean): Promise<Admitted> {
    const { user, database } = names;
    const { engine, port, address } = origin;
    const judge = (project?: ProjectEntry, destination?: Destination): Admitted | Refusal => {
      if (!project) return new LoginFailed(user, 'unknown project');
      if (!destination) return new LoginFailed(user, 'unknown database');
      const credential = destination.credentials.find(({ verifier }) => proves(verifier));
      if (!credential) return new LoginFailed(user, 'wrong password, or a credential that is revoked or out of scope');
      if (credential.expiresAt <= Date.now()) return new LoginFailed(user, 'expired credential');
      const who = { grant: credential.grant, wire: { credentialId: credential.id, engine, port, address } };
      return refusal(who, project, destination) ?? { who, credential, project, destination };
    };

    let verdict = judge(...this.directory.peek(user, database));
    // A key made or a tenant resumed a moment ago is not in the cache yet, so the catalog has the last word.
    if (verdict instanceof Refusal) verdict = judge(...(await this.directory.read(user, database)));
    if (verdict instanceof LoginFailed) await this.#noteFailure(address, names, verdict.why);
    if (verdict instanceof Refusal) throw verdict;
    return verdict;
  }

  /** The same for a password that came in clear, which picks the database if none is named. Only its first right use costs a PBKDF2. */
  async checkPassword(origin: Origin, names: Names, password: string): Promise<Admitted> {
    const salt = await this.saltOf(names.user);
    const key = hmac(this.#derivedKey, `${salt.toString('hex')} ${password}`).toString('base64');
    const stored = this.#derived.get(key) ?? (await deriveScramKeys(password, salt, SCRAM_ITERATIONS)).storedKey;
    const opened = names.database ? undefined : await this.directory.openedBy(names.user, origin.engine, stored);
    const database = opened?.[0]?.name ?? names.database;
    const proves = ({ storedKey }: ScramVerifier): boolean => timingSafeEqual(storedKey, stored);
    const admitted = await this.authenticate(origin, { ...names, database }, proves);
    this.#derived.set(key, stored);
    return { ...admitted, opens: opened?.map(({ id }) => id) };
  }

  /** The same for a database that is named without its project. Names repeat, so the password picks among them. */
  async checkAlias(origin: Origin, alias: string, password: string): Promise<Admitted> {
    const key = hmac(this.#derivedKey, JSON.stringify([origin.engine, alias, password])).toString('base64');
    const names = this.#aliases.get(key) ?? (await this.#resolve(origin, alias, password));
    try {
      const admitted = await this.checkPassword(origin, names, password);
      this.#aliases.set(key, names);
      return admitted;
    } catch (error) {
      if (error instanceof LoginFailed) this.#aliases.delete(key);
      throw error;
    }
  }

  /** Counts the client, which may still refuse it, and then has `start` make its session. */
  async enter(admitted: Admitted, stream: Duplex, start: (login: Login) => ClientSession): Promise<void> {
    await this.clients.enter(admitted, stream, start);
    if (admitted.credential.isKey) this.#keyUsage.note(admitted.credential.id);
  }

  /** For a client that is about to log in again on the same stream. */
  leave({ cancelKey }: Login): void {
    this.clients.leave(cancelKey.toString('hex'));
  }

  close(): Promise<void> {
    return this.#keyUsage.flush();
  }

  /** A key's password has no fingerprint, so it is tried on each namesake, at one PBKDF2 for an organization. */
  async #resolve({ engine, address }: Origin, alias: string, password: string): Promise<Names> {
    const candidates = await this.directory.knownAs(alias, engine, password);
    if (candidates[0]?.own) return candidates[0];
    const storedKeys = new Map<string, Buffer>();
    const opened: Names[] = [];
    for (const names of candidates) {
      const [project, destination] = await this.directory.read(names.user, names.database);
      if (!project || !destination) continue;
      const salt = project.salt.toString('hex');
      const stored =
        storedKeys.get(salt) ?? (await deriveScramKeys(password, project.salt, SCRAM_ITERATIONS)).storedKey;
      storedKeys.set(salt, stored);
      if (destination.credentials.some(({ verifier }) => timingSafeEqual(verifier.storedKey, stored)))
        opened.push(names);
    }
    if (opened.length > 1) {
      const choices = opened.map(({ user, database }) => `${user}.${database}`).join(', ');
      const hint = `Give <project_id>.<database name> as the user: ${choices}.`;
      throw new Refusal('bad-password', `this key reaches several databases called "${alias}"`, hint);
    }
    if (opened[0]) return opened[0];
    const failure = new LoginFailed(alias, 'no database of that name has that password');
    await this.#noteFailure(address, { user: alias, database: '' }, failure.why);
    throw failure;
  }

  async #noteFailure(address: string, names: Names, reason: string): Promise<void> {
    const user = names.user.slice(0, LOGGED_NAME_LENGTH);
    const database = names.database.slice(0, LOGGED_NAME_LENGTH);
    const delayMs = this.#failures.record(address, user, database);
    this.runtime.log.info(
      { address, user: maskSecrets(user), database: maskSecrets(database), reason },
      'login failed',
    );
    if (delayMs > 0) await sleep(delayMs);
  }
}

/** People paste a password or key where the user name belongs. */
function maskSecrets(name: string): string {
  return name.replace(/(tdb_(?:sk_|[0-9a-f]{9})|dtk_).*/s, '[a secret]');
}
