import { CompiledQuery } from 'kysely';
import { Recorder } from '../../../../shared/engines/mysql/capture/recorder.js';
import { ER, errorOf, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import { DEFAULT_DIALECT, type Dialect, dialectOf } from '../../../../shared/engines/mysql/sql/dialect.js';
import { asUsersProgram, STORES_CODE } from '../../../../shared/engines/mysql/sql/programs.js';
import { type KnownResults, rewriteCalls } from '../../../../shared/engines/mysql/sql/rewrite.js';
import { dependsOnDialect, scanStatement } from '../../../../shared/engines/mysql/sql/scan.js';
import { COMMAND, STATUS } from '../../../../shared/engines/mysql/wire/constants.js';
import { command, errorMessage, okMessage } from '../../../../shared/engines/mysql/wire/messages.js';
import { frame, MAX_PAYLOAD } from '../../../../shared/engines/mysql/wire/packets.js';
import type { ReplyShape } from '../../../../shared/engines/mysql/wire/reply.js';
import { Refusal } from '../../../../shared/errors.js';
import type { Backend } from '../backend/backend.js';
import { ConnectionLost, ServerConnection } from '../backend/connection.js';
import type { Pin } from '../backend/inspector.js';
import { serverLogin } from '../backend/pool.js';
import { overQuota, refuseStatement, roleTooWeak } from './guard.js';
import type { Prepared, Statement } from './prepared.js';
import { Relay } from './relay.js';
import type { Session } from './session.js';

/** The flags that describe a session, and not one reply. */
const LASTING_STATUS =
  STATUS.inTransaction | STATUS.autocommit | STATUS.noBackslashEscapes | STATUS.inReadOnlyTransaction;
const MAY_UNPIN = /^(DROP (TEMPORARY )?TABLE|UNLOCK TABLES|BEGIN|START TRANSACTION)$/;
const PINS_BY_KIND = new Map<string, Pin>([
  ['CREATE TEMPORARY TABLE', 'temporary table'],
  ['LOCK TABLES', 'table lock'],
  ['HANDLER', 'table lock'],
]);

/** How a statement is to be sent. */
export interface Sending {
  /** More statements of the same query follow. */
  moreFollow?: boolean;
  /** The command, if it is not the statement's text. */
  payload?: Buffer;
  shape?: ReplyShape;
  /** What a workspace's capture is to see, if that is not the statement's text. */
  recorded?(): Buffer | string;
}

/** Checks one session's statements, runs them on its backend, and notes what they leave there. */
export class Statements {
  #recorder: Recorder | undefined;

  constructor(readonly session: Session) {
    session.onEnd = () => this.endCapture();
  }

  /** The way that the server will read `text`. Only some texts make it worth asking. */
  dialectFor(text: string): Dialect | Promise<Dialect> {
    return dependsOnDialect(text) ? this.dialect() : DEFAULT_DIALECT;
  }

  /** Throws if the client may not run it. */
  check({ text, facts }: Statement): void {
    const { login, pool, madeTemporaryTable } = this.session;
    const channel = login.source === 'api' ? 'http' : 'wire';
    const refusal = refuseStatement(
      { grant: login.grant, channel, route: pool.route, madeTemporaryTable },
      facts,
      text,
    );
    if (refusal) throw refusal;
  }

  async read(text: string): Promise<Statement> {
    const statement = { text, facts: scanStatement(Buffer.from(text, 'latin1'), text, await this.dialectFor(text)) };
    this.check(statement);
    return statement;
  }

  /** The bytes that the server is to get. Only a statement that runs at once may have the last one's results put in. */
  async rewrite({ text, facts: { kind, need, calls } }: Statement, runsNow: boolean): Promise<Buffer> {
    const bytes = Buffer.from(text, 'latin1');
    if (STORES_CODE.test(kind)) return asUsersProgram(bytes, await this.dialect(), kind);
    if (!calls || need === 'ddl') return bytes;
    const known: KnownResults = runsNow ? { ...this.session.state.carried?.results } : {};
    // The server's own lists have the backend's id.
    if (!/processlist|performance_schema/i.test(text)) known.connection_id = String(this.session.pid);
    return rewriteCalls(bytes, await this.dialectFor(text), known, kind === 'SELECT');
  }

  /** Runs a statement that has been checked, and passes on its reply. */
  async run(
    statement: Statement,
    { moreFollow = false, payload, shape = 'results', recorded }: Sending,
  ): Promise<Relay> {
    const { session } = this;
    const { text, facts } = statement;
    const { kind } = facts;
    const attached = session.attach();
    const backend = attached instanceof Promise ? await attached : attached;
    const { route, addingRoutines } = session.pool;
    if (route.overQuota && facts.need !== 'ddl') {
      const adding = await addingRoutines.calledBy(text, backend.inspector, route.database.name);
      if (adding) throw overQuota(route, `${adding}(), which writes,`);
    }
    const pin =
      PINS_BY_KIND.get(kind) ?? (facts.calls?.has('get_lock') && facts.need !== 'ddl' ? 'named lock' : undefined);
    if (pin) session.admitPin(pin);
    const request = payload ?? command(COMMAND.query, await this.rewrite(statement, true));
    const recorder = route.captured && session.pool.role !== 'read' ? this.#capture() : undefined;
    if (recorder) {
      await recorder.before(
        recorded?.() ?? (STORES_CODE.test(kind) ? request.subarray(1) : Buffer.from(text, 'latin1')),
      );
    }

    let relay = this.#relay(backend, backend.connection, statement, moreFollow);
    relay.holdsEnd = recorder !== undefined;
    try {
      await session.exchange(frame(request), shape, relay, !kind.startsWith('LOAD'));
      if (relay.error) relay = await this.#afterError(backend, statement, relay);
    } catch (error) {
      if (!(error instanceof Refusal) || error instanceof ConnectionLost) throw error;
      relay.error = errorMessage(errorOf(error));
    }
    this.#note(statement, relay, backend);
    if (recorder) await this.#record(recorder, relay);
    relay.finish();
    const ms = Math.max(relay.connection.heardAt - backend.busySince, 0);
    session.metrics.lastAt = relay.connection.heardAt;
    session.metrics.statement(route, text, ms, relay.error && String(relay.errno));
    return relay;
  }

  /** For a command that holds no SQL. */
  async pass(request: Buffer, shape: ReplyShape, moreFollow = false): Promise<Relay> {
    const { session } = this;
    const relay = new Relay(session.client, (await session.attach()).connection);
    relay.moreFollow = moreFollow;
    await session.exchange(frame(request), shape, relay);
    relay.finish();
    return relay;
  }

  /** A cursor's rows are one result, however many fetches they take. */
  async fetch(prepared: Prepared, request: Buffer): Promise<Relay> {
    const backend = await this.session.attach();
    const relay = this.#relay(backend, backend.connection, prepared, false);
    relay.rows = prepared.fetched;
    await this.session.exchange(frame(request), 'rows', relay);
    prepared.fetched = relay.rows;
    relay.finish();
    return relay;
  }

  /** For the replies that the proxy gives itself. */
  get status(): number {
    return this.session.state.status & LASTING_STATUS;
  }

  sendOk(moreFollow = false): undefined {
    this.session.client.send(okMessage(this.status | (moreFollow ? STATUS.moreResults : 0)));
  }

  endCapture(): void {
    void this.#recorder?.close();
    this.#recorder = undefined;
  }

  async dialect(): Promise<Dialect> {
    const { connection } = await this.session.attach();
    const { state } = this.session;
    if (!state.dialect) {
      const [mode = '', charset] = await connection.values('@@sql_mode', '@@character_set_client');
      state.dialect = dialectOf(mode, connection.version, charset);
    }
    return state.dialect;
  }

  #relay(backend: Backend, connection: ServerConnection, { text, facts }: Statement, moreFollow: boolean): Relay {
    const { session } = this;
    const { kind, settings } = session.pool.route;
    const relay = new Relay(session.client, connection);
    relay.moreFollow = moreFollow;
    relay.hidesOwnTable =
      kind !== 'workspace' &&
      (facts.kind === 'SHOW' || session.state.database !== undefined || /information_schema/i.test(text));
    if (settings.limit_wire_rows && session.login.source === 'proxy') {
      relay.rowLimit = settings.max_rows_per_query;
      relay.onOverflow = () => void session.cancel();
    }
    if (facts.kind.startsWith('LOAD')) {
      relay.onFileRequest = (sequence) => queueMicrotask(() => void this.#passFile(backend, sequence));
    }
    return relay;
  }

  /** The client sends its file in packets, and then an empty one. */
  async #passFile(backend: Backend, firstSequence: number): Promise<void> {
    const { client } = this.session;
    backend.receiving = true;
    try {
      for (let sequence = firstSequence, ended = false, continued = false; !ended; sequence++) {
        const part = await client.readPacket();
        ended = part.length === 0 && !continued;
        continued = part.length === MAX_PAYLOAD;
        backend.connection.write(frame(part, sequence).subarray(0, 4 + part.length));
        await backend.connection.drained();
      }
    } catch (error) {
      if (error instanceof Refusal) this.session.end(error);
    }
    backend.receiving = false;
  }

  async #afterError(backend: Backend, statement: Statement, relay: Relay): Promise<Relay> {
    const { pool, login } = this.session;
    if (relay.errno === ER.readOnlyTransaction[0] && pool.role === 'read') {
      relay.error = errorMessage(errorOf(roleTooWeak(login.grant, 'a statement that writes', 'write')));
    }
    const mayTruncate =
      statement.facts.kind === 'TRUNCATE' && relay.errno === ER.commandDenied[0] && pool.login === 'write';
    return mayTruncate ? pool.asOwner.add(() => this.#truncateAsOwner(backend, statement, relay)) : relay;
  }

  /** TRUNCATE needs the right to DROP, which a writer must not have. The try that failed has committed as it would. */
  async #truncateAsOwner(backend: Backend, statement: Statement, failed: Relay): Promise<Relay> {
    const { session } = this;
    await session.inspect();
    if (session.pins.has('table lock')) {
      const hint = 'Unlock the tables first, or use DELETE.';
      throw new MysqlError(ER.lockOrTransaction, 'TRUNCATE cannot run under LOCK TABLES', hint);
    }
    const names = [
      'foreign_key_checks',
      'lock_wait_timeout',
      'sql_mode',
      'character_set_client',
      'character_set_results',
    ];
    const values = await backend.connection.values(...names.map((name) => `QUOTE(@@${name})`));
    const login = { ...serverLogin(session.pool.route.database, 'owner'), address: backend.connection.login.address };
    const owner = await ServerConnection.open({ ...login, database: backend.database }, session.options).catch(() => {
      throw new Refusal(
        'unreachable',
        'the database server takes no connection for TRUNCATE now',
        'Try again shortly.',
      );
    });
    try {
      await owner.query(`SET ${names.map((name, at) => `${name} = ${values[at]?.replace(/^'(\d+)'$/, '$1')}`)}`);
      if (session.gone) throw new ConnectionLost();
      const relay = this.#relay(backend, owner, statement, failed.moreFollow);
      relay.holdsEnd = failed.holdsEnd;
      relay.status = session.state.status;
      await session.exchange(frame(command(COMMAND.query, Buffer.from(statement.text, 'latin1'))), 'results', relay);
      return relay;
    } finally {
      owner.quit();
    }
  }

  #note({ text, facts }: Statement, relay: Relay, backend: Backend): void {
    const { session } = this;
    const { state } = session;
    const { kind } = facts;
    const isPlainRead = kind === 'SELECT' && !facts.calls && !text.includes('@') && !/last_insert_id/i.test(text);
    if (!isPlainRead) session.pristine = false;
    if (state.unsaved !== 'yes') state.unsaved = isPlainRead ? 'maybe' : 'yes';
    state.rowCount = relay.rowCount;
    state.hasWarnings = relay.error !== undefined || backend.connection.reply.warnings > 0 || kind === 'SHOW';
    state.carried = undefined;
    if (state.status & STATUS.inTransaction) state.mayHaveSetNextTransaction = false;
    if (isPlainRead) return;

    if (kind === 'CALL') [state.hasCalled, state.dialect] = [true, undefined];
    const mayUnpin = session.holdsPin && (MAY_UNPIN.test(kind) || facts.calls !== undefined);
    if (kind === 'CALL' || mayUnpin) session.doubtPins();
    if (relay.error) return;
    if (kind === 'CREATE TEMPORARY TABLE') session.madeTemporaryTable = true;
    if (kind === 'SET TRANSACTION') state.mayHaveSetNextTransaction = true;
    for (const { name, forStatement } of facts.settings ?? []) if (!forStatement) state.noteSetting(name);
  }

  #capture(): Recorder {
    const { session } = this;
    const { ownerId, database } = session.pool.route;
    const { catalog } = session.services.runtime;
    this.#recorder ??= new Recorder({
      catalog: { query: (text, values) => catalog.executeQuery(CompiledQuery.raw(text, values)) },
      workspaceId: ownerId,
      database: database.name,
      async ask(sql) {
        const { connection } = await session.attach();
        const [row = []] = (await connection.query(sql)).rows;
        const inTransaction = (connection.reply.status & STATUS.inTransaction) !== 0;
        return { row: row.map((value) => value?.toString() ?? null), inTransaction };
      },
    });
    return this.#recorder;
  }

  async #record(recorder: Recorder, { errno, insertId, rows, error }: Relay): Promise<void> {
    const { session } = this;
    const inTransaction = (session.state.status & STATUS.inTransaction) !== 0;
    try {
      await recorder.after({ errno: errno || undefined, inTransaction, insertId, returnedRows: rows > 0 });
    } catch (err) {
      session.services.runtime.log.error(
        { err, route: session.pool.route.name },
        "cannot record a workspace's statement",
      );
      session.end(new Refusal('unavailable', `the statement ${error ? 'failed' : 'ran'}, but could not be recorded`));
    }
  }
}
