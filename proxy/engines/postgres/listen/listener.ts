import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import { Refusal } from '../../../../shared/errors.js';
import type { LiveRoute } from '../../../routing/route.js';
import type { ClientSocket } from '../../../sockets/client-socket.js';
import type { Backend } from '../backend/backend.js';
import type { Reply } from '../backend/replies.js';
import type { Incoming } from '../client/incoming.js';
import { type Sql, wordsOf } from '../sql/sql.js';
import { cstring, message } from '../wire/encode.js';
import { ChannelChanges } from './channel-changes.js';
import { channelOf } from './senders.js';
import type { SharedListener, SharedListeners, Subscriber } from './shared-listener.js';

const MAX_CHANNELS = 10_000;
const MAX_UNREAD_BYTES = 16 << 20;
const FOLLOWED = new Set('LISTEN UNLISTEN DISCARD SAVEPOINT RELEASE ROLLBACK ABORT COMMIT END'.split(' '));
const LISTENED = message('C', cstring('LISTEN'));

/** A session, as its listener sees it. */
export interface ListeningClient {
  readonly client: ClientSocket<Incoming>;
  readonly lease: { readonly backend: Backend } | undefined;
  end(error: Refusal): void;
}

/** One pooled client's part in a `SharedListener`: its channels, and what it has yet to be given. */
export class Listener implements Subscriber {
  readonly changes = new ChannelChanges();
  unreadBytes = 0;
  /** The committed channels, and those of any LISTEN that may yet commit. */
  readonly #subscribed = new Set<string>();
  #unread: { channel: string; bytes: Buffer }[] = [];
  #shared: SharedListener | undefined;
  /** ReadyForQuery messages that wait for the shared backend. */
  #catchingUp = 0;
  #untidy = false;

  constructor(
    private readonly session: ListeningClient,
    private readonly listeners: SharedListeners,
    private readonly route: LiveRoute,
    readonly encoding: string,
  ) {}

  get channels(): ReadonlySet<string> {
    return this.changes.committed;
  }

  /** Has the shared backend listen on what `sql` names, unless it does. The promise may give a refusal. */
  subscribe({ text, facts }: Sql): Promise<Refusal | undefined> | undefined {
    const bytes = Buffer.from(text, 'latin1');
    const named = facts.statements.flatMap((one) =>
      one.kind === 'LISTEN' ? (wordsOf(bytes, one)[1]?.name ?? []) : [],
    );
    const channels = [...new Set(named)].filter((name) => name !== '' && !this.#subscribed.has(name));
    return channels.length > 0 ? this.#subscribe(channels) : undefined;
  }

  /** Watches the answer to a Query or an Execute that is about to be sent. */
  follow(reply: Reply, sql: Sql): void {
    // The transaction has yet to commit, so what has come so far on its new channels is not for it.
    if (!this.session.lease?.backend.replies.head && this.#catchingUp === 0) this.#keepOnly(this.channels);
    if (!sql.facts.statements.some(({ kind }) => FOLLOWED.has(kind))) return;
    const bytes = Buffer.from(sql.text, 'latin1');
    reply.onEachStatement(sql, (statement, tag) => {
      if (!FOLLOWED.has(statement.kind)) return true;
      const words = wordsOf(bytes, statement);
      const names = words.map(({ name }) => name);
      const hasStar = bytes[words.at(-1)?.start ?? 0] === 0x2a;
      this.changes.completed(names, tag.toString('latin1', 0, tag.length - 1), hasStar);
      if (statement.kind === 'LISTEN') this.session.client.output.add(LISTENED);
      return statement.kind !== 'LISTEN';
    });
  }

  /** PostgreSQL gives a client all that was committed before it says that a transaction is over. */
  beforeIdle(): void {
    this.changes.end();
    const { channels } = this;
    this.#catchingUp++;
    const caughtUp = this.#shared?.caughtUp() ?? Promise.resolve();
    this.session.client.input.unmark();
    this.session.client.insertLater(
      caughtUp.then(() => {
        this.#catchingUp--;
        this.#untidy = true;
        return this.#take(channels);
      }),
    );
  }

  hear(channel: string, bytes: Buffer): void {
    this.#unread.push({ channel, bytes });
    this.unreadBytes += bytes.length;
    if (this.unreadBytes <= MAX_UNREAD_BYTES) return;
    const hint = 'Read from a listening connection, and keep its transactions short.';
    const problem = `terminating connection: over ${MAX_UNREAD_BYTES >> 20} MB of notifications are waiting for it`;
    this.session.end(new WireError(SQLSTATE.programLimitExceeded, problem, hint));
  }

  hearsAlready(notification: Buffer): boolean {
    return this.channels.has(channelOf(notification));
  }

  /** Passes on what has come, if the client is between transactions. It closes once it has no channel left. */
  deliver(): 'open' | 'closed' {
    const { client, lease } = this.session;
    if (this.#catchingUp > 0 || (lease && !lease.backend.replies.idle)) return 'open';
    const bytes = client.congested ? undefined : this.#take(this.channels);
    if (bytes) {
      client.output.add(bytes);
      client.flush();
    }
    if (!this.#untidy) return 'open';
    this.#untidy = false;
    this.#keepOnly(this.channels);
    this.#unsubscribe([...this.#subscribed].filter((name) => !this.channels.has(name)));
    return this.#subscribed.size > 0 ? 'open' : 'closed';
  }

  onLost(error: Refusal): void {
    this.session.end(error);
  }

  close(): void {
    this.#unsubscribe([...this.#subscribed]);
    this.#keepOnly(this.#subscribed);
  }

  async #subscribe(channels: string[]): Promise<Refusal | undefined> {
    if (this.#subscribed.size + channels.length > MAX_CHANNELS) {
      const hint = 'Use fewer channels, and tell events apart by their payload.';
      return new WireError(SQLSTATE.programLimitExceeded, `a connection may listen on ${MAX_CHANNELS} channels`, hint);
    }
    const shared = this.#shared ?? this.listeners.join(this.route, this.encoding, this);
    if (shared instanceof Refusal) return shared;
    this.#shared = shared;
    this.#untidy = false;
    for (const name of channels) this.#subscribed.add(name);
    const refusal = await shared.listen(this, channels);
    if (refusal) this.#unsubscribe(channels);
    return refusal;
  }

  #unsubscribe(channels: string[]): void {
    for (const name of channels) this.#subscribed.delete(name);
    if (this.#subscribed.size === 0) {
      this.#shared?.leave(this, channels);
      this.#shared = undefined;
    } else this.#shared?.unlisten(this, channels);
  }

  #take(channels: ReadonlySet<string>): Buffer | undefined {
    const due = this.#unread.filter(({ channel }) => channels.has(channel));
    if (due.length === 0) return undefined;
    const bytes = Buffer.concat(due.map((one) => one.bytes));
    this.#unread = this.#unread.filter(({ channel }) => !channels.has(channel));
    this.unreadBytes -= bytes.length;
    return bytes;
  }

  #keepOnly(channels: ReadonlySet<string>): void {
    if (this.#unread.length === 0) return;
    this.#unread = this.#unread.filter(({ channel }) => channels.has(channel));
    this.unreadBytes = this.#unread.reduce((sum, { bytes }) => sum + bytes.length, 0);
  }
}
