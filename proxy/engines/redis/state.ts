import { bytesOf, NOTHING, type Protocol } from '../../../shared/engines/redis/resp.js';
import type { Rewrite } from './backend.js';
import { Subscriptions } from './subscriptions.js';

/** No server has this command. It takes the place of one that is refused, so that EXEC fails as it should. */
export const SPOILER = ['refused'];
const INVALIDATE_ALL = bytesOf('>2\r\n$10\r\ninvalidate\r\n_\r\n');

export class Transaction {
  /** The commands that the server has queued, each with what is to be done to its part of EXEC's reply. */
  readonly queued: { bytes: Buffer; rewrite: Rewrite | undefined }[] = [];
  /** Those that it may add. */
  readonly keys = new Set<string>();
  bytes = 0;
  failed = false;
  rewrites = false;
}

/** What a client has set up on its connection. It outlasts the client's backend. */
export class ClientState {
  protocol: Protocol = 2;
  user = '';
  authenticated = true;
  name = '';
  library = '';
  libraryVersion = '';
  replies: 'on' | 'off' | 'skip' = 'on';
  noTouch = false;
  /** `lost` once the backend that watched is gone. EXEC then fails, as if a key had changed. */
  watch: 'on' | 'lost' | undefined;
  transaction: Transaction | undefined;
  readonly subscriptions = new Subscriptions();
  /** The CLIENT TRACKING commands in force, as JSON. */
  readonly tracking = new Set<string>();
  /** The id of the client that gets its invalidations. */
  redirect: number | undefined;

  get bytes(): number {
    const tracking = [...this.tracking].reduce((sum, { length }) => sum + length, 0);
    return this.subscriptions.bytes + (this.transaction?.bytes ?? 0) + tracking;
  }

  /** Whether a plain command needs nothing but passing on. */
  get isOrdinary(): boolean {
    return this.authenticated && !this.transaction && this.replies === 'on' && !this.onlySubscribes;
  }

  get onlySubscribes(): boolean {
    return this.protocol === 2 && this.subscriptions.any;
  }

  /** It needs a backend even while it sends nothing. */
  get listens(): boolean {
    return this.subscriptions.any || this.tracking.size > 0;
  }

  get needsOwnBackend(): boolean {
    return this.transaction !== undefined || this.noTouch || this.listens;
  }

  /** As CLIENT LIST shows it. */
  describe(blocked: boolean): string {
    const { library, libraryVersion, protocol, subscriptions, transaction } = this;
    const flags = `${subscriptions.any ? 'P' : ''}${transaction ? 'x' : ''}${blocked ? 'b' : ''}` || 'N';
    const { '': channels, p: patterns, s: shards } = subscriptions.names;
    return `flags=${flags} db=0 sub=${channels.size} psub=${patterns.size} ssub=${shards.size} multi=${transaction?.queued.length ?? -1} resp=${protocol} lib-name=${library} lib-ver=${libraryVersion}`;
  }

  /** Called when its own backend is gone. Redirected invalidations cannot go on, since they name a backend. */
  survivesBackend(): boolean {
    this.watch &&= 'lost';
    return this.redirect === undefined && !this.subscriptions.names[''].has('__redis__:invalidate');
  }

  /** What a new backend is to be sent, and what the client is to be told. */
  replay(): { commands: (string[] | Buffer)[]; notice: Buffer } {
    const { transaction } = this;
    const commands: (string[] | Buffer)[] = [
      ...(this.noTouch ? [['CLIENT', 'NO-TOUCH', 'ON']] : []),
      ...[...this.tracking].map((json) => JSON.parse(json)),
      ...this.subscriptions.replay,
      ...(transaction ? [['MULTI']] : []),
      ...(transaction?.failed ? [SPOILER] : (transaction?.queued.map(({ bytes }) => bytes) ?? [])),
    ];
    // The new backend does not know which keys the client has cached.
    return { commands, notice: this.tracking.size > 0 && this.protocol === 3 ? INVALIDATE_ALL : NOTHING };
  }
}
