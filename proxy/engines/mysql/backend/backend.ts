import { once } from 'node:events';
import net from 'node:net';
import { COMMAND } from '../../../../shared/engines/mysql/wire/constants.js';
import { command } from '../../../../shared/engines/mysql/wire/messages.js';
import { Refusal } from '../../../../shared/errors.js';
import type { BackendUser, PooledBackend } from '../../../pool/backend.js';
import { ConnectionLost, ServerConnection } from './connection.js';
import type { Inspector } from './inspector.js';
import type { SessionState } from './state.js';

const CHORE_WITHIN_MS = 5_000;
const GREETING_WITHIN_MS = 5_000;

/** The client whose session a backend holds, whether or not that client is using it just now. */
export interface Resident {
  readonly state: SessionState;
  /** The capabilities that its backend must have logged in with. */
  readonly options: number;
  home: Backend | undefined;
  /** Its session is lost. */
  end(error: Refusal): void;
}

/**
 * One place on a server. A client's session stays in it between transactions, and is read out only when the place goes
 * to another client or is closed. So a client that keeps its backend talks to the server as if directly.
 */
export class Backend implements PooledBackend {
  readonly closed: Promise<void>;
  readonly spoiled = false;
  user: BackendUser | undefined;
  resident: Resident | undefined;
  ending = false;
  busySince = 0;
  /** The server waits for the client's file. */
  receiving = false;
  /** The default database of its session. */
  database: string;
  #used = false;
  /** The proxy's own work on the connection, one piece after another. */
  #chores: Promise<unknown> = Promise.resolve();
  #onClosed!: () => void;

  /** `assignments` are made in each new session. */
  constructor(
    public connection: ServerConnection,
    private readonly assignments: string[],
    readonly inspector: Inspector,
    private readonly onEnding: () => void,
  ) {
    this.database = connection.login.database;
    this.closed = new Promise((resolve) => {
      this.#onClosed = resolve;
    });
    connection.onLost = () => this.#onLost();
  }

  get pid(): number {
    return this.connection.id;
  }

  get heardAt(): number {
    return this.connection.heardAt;
  }

  get claimed(): boolean {
    return this.resident !== undefined;
  }

  get activity(): PooledBackend['activity'] {
    const { busy, paused } = this.connection;
    if (busy && !paused && !this.receiving) return 'running';
    return busy || (this.user && !this.user.pinned) ? 'waiting' : 'idle';
  }

  /** Makes it hold `resident`'s session, in the place of any other. */
  host(resident: Resident): Promise<void> {
    return this.#chore(async () => {
      await this.#moveOut();
      if (this.connection.options !== resident.options) await this.#logInAgain(resident.options);
      await this.#reset();
      this.#used = true;
      const database = resident.state.database ?? this.connection.login.database;
      if (database !== this.database) await this.connection.ask(command(COMMAND.initDb, database));
      this.database = database;
      await resident.state.restore(this.connection, this.assignments);
      this.resident = resident;
      resident.home = this;
    });
  }

  /** Resolves once `resident` has its state back, or has been ended. */
  vacate(resident: Resident): Promise<void> {
    return this.#chore(async () => (this.resident === resident ? this.#moveOut() : undefined));
  }

  /** Throws the resident's session away, and with it its transaction and locks. */
  abandon(): void {
    this.#forgetResident();
    if (!this.ending) this.#chore(async () => (this.resident ? undefined : this.#reset())).catch(() => this.abort());
  }

  close(): void {
    if (this.ending) return;
    this.ending = true;
    this.onEnding();
    void this.#shutDown().finally(this.#onClosed);
  }

  abort(): void {
    this.connection.destroy();
  }

  async serverAnswers(): Promise<boolean> {
    const { host, port } = this.connection.login.address;
    const socket = net.connect({ host, port }).on('error', () => {});
    const signal = AbortSignal.timeout(GREETING_WITHIN_MS);
    await once(socket, 'data', { signal }).catch(() => {});
    socket.destroy();
    return !signal.aborted;
  }

  /** Its user's own session is in it, and not still another's. */
  get #inUse(): boolean {
    return this.user !== undefined && this.user === (this.resident as unknown);
  }

  async #shutDown(): Promise<void> {
    if (this.#inUse && this.connection.busy) {
      const { connection } = this;
      connection.destroy();
      // A server notices a closed socket only when it next writes to it.
      await this.inspector.kill('CONNECTION', connection.id);
    }
    await this.#chore(() => this.#moveOut());
    this.connection.quit();
    await this.connection.closed;
  }

  #chore(work: () => Promise<void>): Promise<void> {
    const done = this.#chores.then(async () => {
      const timer = setTimeout(() => this.connection.destroy(), CHORE_WITHIN_MS);
      await work().finally(() => clearTimeout(timer));
    });
    this.#chores = done.catch(() => {});
    return done;
  }

  async #moveOut(): Promise<void> {
    const { resident, connection } = this;
    try {
      if (resident && resident.state.unsaved !== 'no') await resident.state.save(connection, this.inspector);
    } catch (error) {
      if (this.resident === resident)
        this.#forgetResident()?.end(error instanceof Refusal ? error : new ConnectionLost());
    }
    this.#forgetResident();
  }

  #forgetResident(): Resident | undefined {
    const { resident } = this;
    if (resident) resident.home = undefined;
    this.resident = undefined;
    return resident;
  }

  async #reset(): Promise<void> {
    if (this.#used) await this.connection.ask(command(COMMAND.resetConnection));
    this.#used = false;
  }

  async #logInAgain(options: number): Promise<void> {
    const old = this.connection;
    if (old.lost) throw new ConnectionLost();
    old.onLost = undefined;
    old.quit();
    try {
      await old.closed;
      this.connection = await ServerConnection.open(old.login, options);
    } catch {
      this.close();
      throw new ConnectionLost();
    }
    this.connection.onLost = () => this.#onLost();
    this.database = old.login.database;
    this.#used = false;
  }

  /** A client that had nothing to lose goes on elsewhere. */
  #onLost(): void {
    const wasInUse = this.#inUse;
    const resident = this.#forgetResident();
    this.close();
    if (resident && (wasInUse || resident.state.unsaved === 'yes')) resident.end(new ConnectionLost());
  }
}
