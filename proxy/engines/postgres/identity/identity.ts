import { HEADER_BYTES, lengthAt } from '../../../../shared/engines/postgres/message-reader.js';
import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { type ClientReport, type RouteQuestion, shortened } from '../../../clients/questions.js';
import type { Login } from '../../../clients/session.js';
import type { Backend } from '../backend/backend.js';
import { OwnStatement } from '../backend/backend-statements.js';
import type { Reply } from '../backend/replies.js';
import type { Incoming } from '../client/incoming.js';
import { Listener, type ListeningClient } from '../listen/listener.js';
import { announcement, LISTEN_FOR_SENDERS, Senders, WITHDRAWAL } from '../listen/senders.js';
import type { SharedListeners } from '../listen/shared-listener.js';
import { needsClients, SIGNALS } from '../sql/process-id-names.js';
import type { Sql } from '../sql/sql.js';
import type { ClientStatements } from '../state/client-statements.js';
import { BACKEND, type ServerError, TRANSACTION } from '../wire/backend-messages.js';
import { bindParameters, FRONTEND } from '../wire/frontend-messages.js';
import { FORBIDDEN_SETTING, readSignal, type Signal } from './expressions.js';
import { rewrite } from './rewrite.js';

const MAY_NOTIFY = new Set(['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'MERGE']);
/** Each may be a question to every node. */
const MAX_SIGNALS = 10_000;
const NO_CLIENTS: readonly ClientReport[] = [];

/** A session, as its identity sees it. */
export interface IdentifiedClient extends ListeningClient {
  readonly login: Login;
  readonly services: { listeners: SharedListeners; ask(question: RouteQuestion): Promise<ClientReport[]> };
  readonly reporter: { readonly encoding: string };
  report(): ClientReport;
  pauseInputUntil(work: Promise<void>): Promise<void>;
}

/**
 * Gives a client what belongs to its connection and not to a backend: its process id, in SQL and as the sender of
 * notifications, and its channels. It hears only of texts that `concerns` picks out.
 */
export class Identity {
  listener: Listener | undefined = undefined;
  /** Input waits for an answer from elsewhere, and the backend must stay meanwhile. */
  waiting = false;
  /** Listeners take the notifications of the client's backend for this client's, until `withdraw`. */
  announced = false;
  /** On the direct port, once the backend itself listens. */
  #senders: Senders | undefined;
  /** A signal that went out while its statement waited for a backend, and whom it reached. */
  #early: { signal: Signal; reached: Promise<ClientReport[]> } | undefined;
  /** These three are for the message that is being offered. */
  #clients: readonly ClientReport[] | undefined;
  #refusal: Refusal | undefined;
  #restated = false;

  constructor(
    private readonly session: IdentifiedClient,
    /** On the direct port it becomes that of the client's backend. */
    public pid: number,
  ) {}

  get listensOnOwnBackend(): boolean {
    return this.#senders !== undefined;
  }

  concerns(sql: Sql): boolean {
    return sql.personal || this.listener !== undefined;
  }

  standInFor(sql: Sql): string | undefined {
    const { listener, pid } = this;
    const { grant, mode } = this.session.login;
    const channels = [...(listener?.channels ?? [])];
    const clients = this.#clients ?? NO_CLIENTS;
    const context = { pid, role: grant.role, clients, channels, encoding: listener?.encoding ?? 'UTF8' };
    return rewrite(sql, context, mode === 'pooled');
  }

  /** The backend that the client has to wait for may be the very one that its statement would free. */
  whileWaiting(): void {
    const signal = this.#seesOthers ? loneSignal(this.session.client.input) : undefined;
    if (signal && signal.pid !== this.pid) this.#early ??= { signal, reached: this.#send(signal) };
  }

  /** The transaction is over, or got no backend. */
  reset(): void {
    this.#early = undefined;
    this.afterMessage();
  }

  /** Before a Bind: makes the statement say what is true now. False means that the message must be offered again. */
  beforeBind(backend: Backend, statements: ClientStatements, name: string): boolean {
    const statement = statements.get(name);
    if (!statement?.definition || !isPassing(statement.sql) || this.#restated) return true;
    if (!this.#lookAround(backend, statement.sql)) return false;
    const { sql, definition } = statement;
    statement.definition = (this.standInFor(sql) ?? sql.text) + definition.slice(definition.indexOf('\0'));
    backend.statements.vacate(name);
    this.#restated = true;
    return true;
  }

  beforeQuery(backend: Backend, sql: Sql): 'ready' | 'wait' | Refusal {
    return this.#lookAround(backend, sql) ? this.subscribe(sql) : 'wait';
  }

  /**
   * The text of a Query with what must go ahead of it, if anything must. Call it after all else that watches `reply`.
   * An Execute would not do: from version 18, a Query of one statement leaves the transaction of that open.
   */
  withLeadIn(backend: Backend, reply: Reply, sql: Sql, text: string): string | undefined {
    const leadIn = this.#leadIn(backend, sql);
    if (!leadIn) return undefined;
    reply.hideTags((index) => index === 0);
    return `${leadIn}; ${text}`;
  }

  beforeExecute(backend: Backend, sql: Sql): 'ready' | 'wait' | Refusal {
    const readiness = this.subscribe(sql);
    const leadIn = readiness === 'ready' && this.#leadIn(backend, sql);
    if (leadIn) backend.statements.run(new OwnStatement('tenantry:lead-in', leadIn), 'errors');
    return readiness;
  }

  /** The shared backend listens before the statement runs, so nothing that follows its commit can be missed. */
  subscribe(sql: Sql): 'ready' | 'wait' | Refusal {
    const { session } = this;
    if (this.#refusal) return this.#refusal;
    if (session.login.mode === 'direct' || !listens(sql)) return 'ready';
    const encoding = session.reporter.encoding;
    this.listener ??= new Listener(session, session.services.listeners, session.login.route, encoding);
    const subscribing = this.listener.subscribe(sql);
    if (!subscribing) return 'ready';
    this.#waitFor(async () => {
      this.#refusal = await subscribing;
    });
    return 'wait';
  }

  /** The message has been sent, refused or skipped. */
  afterMessage(): void {
    this.#clients = this.#refusal = undefined;
    this.#restated = false;
  }

  /** Watches the answer to a Query or an Execute. */
  follow(reply: Reply, sql: Sql): void {
    this.listener?.follow(reply, sql);
    if (!sql.facts.catalogs.some((name) => SIGNALS.includes(name))) return;
    const { client } = this.session;
    // One that ends its own backend must not be tried again on the next.
    client.input.unmark();
    if (!this.#seesOthers) return;
    const { watch } = reply;
    const keyOf = ({ type, pid }: Signal): string => `${type} ${pid}`;
    const done = new Set(this.#early ? [keyOf(this.#early.signal)] : []);
    this.#early = undefined;
    reply.watch = (type, body) => {
      const signal = type === BACKEND.noticeResponse ? readSignal(body) : undefined;
      if (!signal) return watch?.(type, body) ?? true;
      const key = keyOf(signal);
      if (done.has(key) || done.size >= MAX_SIGNALS) return false;
      done.add(key);
      client.insertLater(this.#send(signal).then(() => undefined));
      return false;
    };
  }

  /** The proxy's words for an error that one of its stand-ins raised. */
  explain({ sqlstate, message }: ServerError, sql: Sql | undefined): Refusal | undefined {
    this.listener?.changes.failed();
    if (!sql?.personal) return undefined;
    if (sqlstate === SQLSTATE.insufficientPrivilege && message.includes(FORBIDDEN_SETTING)) {
      return new WireError(sqlstate, 'permission denied to signal a connection that has a stronger role');
    }
    if (sqlstate !== '22023' || !message.includes('Tenantry prepares no transactions')) return undefined;
    const hint = 'A prepared transaction would outlive its connection. Use COMMIT.';
    return new WireError('55000', 'prepared transactions are disabled', hint);
  }

  /** For a notification from the client's own backend. Returns whether the client is to get it. */
  hear(notification: Buffer): boolean {
    return this.#senders?.attribute(notification) ?? !this.listener?.hearsAlready(notification);
  }

  /** Before the backend goes to another client. */
  async withdraw(backend: Backend): Promise<void> {
    this.announced = false;
    if (!(await backend.ask(WITHDRAWAL))) backend.spoiled = true;
  }

  /** Called after every event of a session that has a listener. */
  deliver(): void {
    if (this.listener?.deliver() === 'closed') this.listener = undefined;
  }

  /** The users of a Data API token know nothing of each other. */
  get #seesOthers(): boolean {
    return this.session.login.grant.scope.type !== 'data-token';
  }

  #send(signal: Signal): Promise<ClientReport[]> {
    const { services, login } = this.session;
    return services.ask({ ...signal, routeId: login.route.current.id, role: login.grant.role });
  }

  /** Returns whether all that `standInFor` needs is at hand. */
  #lookAround(backend: Backend, { text, facts }: Sql): boolean {
    if (this.listener && backend.replies.head && facts.catalogs.includes('pg_listening_channels')) return false;
    if (this.#clients || !needsClients(facts)) return true;
    const { session } = this;
    const listed = this.#seesOthers
      ? session.services.ask({ type: 'list', routeId: session.login.route.current.id })
      : [];
    this.#waitFor(async () => {
      const others = [...((await this.#early?.reached) ?? []), ...(await listed)].filter(({ pid }) => pid !== this.pid);
      this.#clients = [{ ...session.report(), state: 'active', query: shortened(text) }, ...others];
    });
    return false;
  }

  /** The SQL that must share the statement's transaction and come before it. */
  #leadIn(backend: Backend, sql: Sql): string | undefined {
    if (backend.replies.status === TRANSACTION.failed) return undefined;
    if (this.session.login.mode === 'direct') {
      if (!listens(sql)) return undefined;
      this.#senders ??= new Senders();
      return LISTEN_FOR_SENDERS;
    }
    const { statements, catalogs } = sql.facts;
    const notifies = catalogs.includes('pg_notify') || statements.some(({ kind }) => kind === 'NOTIFY');
    // A listener may tell its own notifications from others', even those that a trigger sends.
    const mayNotify = this.listener && !sql.inert && statements.some(({ kind }) => MAY_NOTIFY.has(kind));
    if (!notifies && !mayNotify) return undefined;
    this.announced = true;
    return announcement(this.pid);
  }

  #waitFor(work: () => Promise<void>): void {
    this.waiting = true;
    void this.session.pauseInputUntil(
      work().finally(() => {
        this.waiting = false;
      }),
    );
  }
}

function listens({ facts }: Sql): boolean {
  return facts.statements.some(({ kind }) => kind === 'LISTEN');
}

/** Whether its stand-in holds for one run only. */
function isPassing({ personal, facts }: Sql): boolean {
  return personal && (needsClients(facts) || facts.catalogs.includes('pg_listening_channels'));
}

const LONE_SIGNAL = /^\s*select\s+(?:pg_catalog\.)?pg_(cancel|terminate)_backend\(\s*(\d{1,10}|\$1)\s*\)\s*;?\s*$/i;

/** What the current message asks for, if it is such a call and nothing else, and is sure to be run. */
function loneSignal({ type, definition, bytes, end }: Incoming): Signal | undefined {
  const [, kind, argument] = LONE_SIGNAL.exec(definition?.sql.text ?? '') ?? [];
  if (!kind) return undefined;
  const values = type === FRONTEND.query ? [] : boundAndRun(bytes, end);
  const pid = Number(argument === '$1' ? values?.[0]?.toString('latin1') : argument);
  return values && pid ? { type: kind.toLowerCase() as Signal['type'], pid } : undefined;
}

/** The parameters, if a Bind of the unnamed statement is at `from` and its Execute has arrived too. */
function boundAndRun(bytes: Buffer, from: number): (Buffer | null)[] | undefined {
  const names = from + HEADER_BYTES;
  if (bytes[from] !== FRONTEND.bind || bytes[names] !== 0 || bytes[names + 1] !== 0) return undefined;
  const end = from + lengthAt(bytes, from);
  const next = bytes[end] === FRONTEND.describe ? end + lengthAt(bytes, end) : end;
  return bytes[next] === FRONTEND.execute ? bindParameters(bytes.subarray(names + 2, end)) : undefined;
}
