import { setImmediate } from 'node:timers/promises';
import { withParameters } from '../../../../shared/engines/mysql/capture/parameters.js';
import { ER, errorOf, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import { PROGRESS_TABLE } from '../../../../shared/engines/mysql/own-table.js';
import { DEFAULT_DIALECT } from '../../../../shared/engines/mysql/sql/dialect.js';
import { Lexer } from '../../../../shared/engines/mysql/sql/lexer.js';
import { dependsOnDialect, StatementEnd, scanStatement } from '../../../../shared/engines/mysql/sql/scan.js';
import { CAPABILITY, COMMAND, HEADER, STATUS } from '../../../../shared/engines/mysql/wire/constants.js';
import { boundValues, typesIn, withTypes } from '../../../../shared/engines/mysql/wire/execute.js';
import { command, eofMessage, errorMessage, okMessage } from '../../../../shared/engines/mysql/wire/messages.js';
import { Fields, frame, MalformedPacket } from '../../../../shared/engines/mysql/wire/packets.js';
import type { ReplyShape } from '../../../../shared/engines/mysql/wire/reply.js';
import { Refusal } from '../../../../shared/errors.js';
import { ClientGone } from '../../../login/pending-connection.js';
import type { Backend } from '../backend/backend.js';
import { ConnectionLost } from '../backend/connection.js';
import { SessionState } from '../backend/state.js';
import type { Client } from './client.js';
import type { Prepared, Statement } from './prepared.js';
import { Relay } from './relay.js';
import type { Session } from './session.js';
import { Statements } from './statements.js';

/** The ids in greetings start here, above those that a server gives. */
export const FIRST_CLIENT_ID = 2 ** 30;
/** The flags that describe a session, and not one reply. */
const LASTING_STATUS =
  STATUS.inTransaction | STATUS.autocommit | STATUS.noBackslashEscapes | STATUS.inReadOnlyTransaction;
const SYSTEM_DATABASE = /^(information|performance)_schema$/i;
const TEXT_VARIABLE = '@tenantry_text';
const INTERNAL = new Refusal('internal', 'terminating connection because of a fault in Tenantry');

/** What a client that came by the wire can do with its password. */
export interface Credentials {
  /** The databases in which it may name a connection, if it named none at login. */
  routeIds(): string[];
  /** Resolves to a session in another database, which goes on with `state`. */
  enter(database: string, state: SessionState): Promise<Session>;
  /** Resolves to the session of a new login. `leave` ends the old one. */
  changeUser(request: Buffer, leave: () => Promise<void>): Promise<Session>;
}

/** Serves one client's commands, one after another. */
export class Commands {
  #statements: Statements;

  constructor(
    private readonly client: Client,
    session: Session,
    private readonly credentials?: Credentials,
  ) {
    this.#statements = new Statements(session);
    client.onDrain = () => this.#session.onDrain();
    client.onGone = () => void this.#session.leave();
  }

  get #session(): Session {
    return this.#statements.session;
  }

  /** Never rejects. */
  async serve(): Promise<void> {
    const { client } = this;
    try {
      for (;;) {
        client.sequence = 0;
        const request = await client.read();
        if (request[0] === COMMAND.quit) break;
        this.#session.serving = '';
        try {
          await this.#dispatch(request);
        } catch (error) {
          this.#refuse(error);
        }
        const settling = this.#session.settle();
        if (settling) await settling;
      }
    } catch (error) {
      if (!(error instanceof Refusal || error instanceof ClientGone)) {
        this.#session.services.runtime.log.error({ err: error }, 'a session failed unexpectedly');
      }
      if (!(error instanceof ClientGone)) this.#session.end(error instanceof Refusal ? error : INTERNAL);
    }
    void this.#session.leave();
    client.close();
  }

  #dispatch(request: Buffer): unknown {
    switch (request[0]) {
      case COMMAND.query:
        return this.#query(request);
      case COMMAND.execute:
        return this.#execute(request);
      case COMMAND.prepare:
        return this.#prepare(request.toString('latin1', 1));
      case COMMAND.closeStatement:
        return this.#close(request);
      case COMMAND.longData:
        return this.#sendLongData(request);
      case COMMAND.fetch:
      case COMMAND.resetStatement:
        return this.#fetchOrReset(request);
      case COMMAND.ping:
        return this.#sendOk();
      case COMMAND.initDb:
        return this.#use(request.toString('utf8', 1), false);
      case COMMAND.kill:
        return this.#kill('terminate', new Fields(request, 1).integer(4), false);
      case COMMAND.fieldList:
        if (request.includes(PROGRESS_TABLE)) throw new MysqlError(ER.noSuchTable, "Table doesn't exist");
        return this.#pass(request, 'rows');
      case COMMAND.statistics:
        return this.#pass(request, 'text');
      case COMMAND.setOption:
        return this.#setOption(new Fields(request, 1).integer(2));
      case COMMAND.resetConnection:
        this.#statements.endCapture();
        return this.#session.startAfresh(new SessionState()).then(() => this.#sendOk());
      case COMMAND.changeUser:
        if (this.credentials) return this.#changeUser(request, this.credentials);
    }
    throw new MysqlError(ER.unknownCommand, 'Unknown command');
  }

  /** A refusal answers its command, and the client goes on. Anything else ends it. */
  #refuse(thrown: unknown): void {
    const error = thrown instanceof MalformedPacket ? new MysqlError(ER.malformedPacket, thrown.message) : thrown;
    const session = this.#session;
    if (!(error instanceof Refusal) || error instanceof ConnectionLost || session.gone) throw error;
    const message = errorOf(error);
    session.metrics.refusal(String(message.errno));
    if (session.serving) session.metrics.statement(session.pool.route, session.serving, 0, String(message.errno));
    this.client.send(errorMessage(message));
  }

  /** The backend gets the statements of a query one at a time, so that each is checked as the server will read it. */
  async #query(request: Buffer): Promise<void> {
    const bytes = request.subarray(1);
    const whole = bytes.toString('latin1');
    const length = trimmedLength(bytes);
    const isPlain = !dependsOnDialect(whole);
    const maySplit = this.client.multiStatements && whole.lastIndexOf(';', length - 1) >= 0;
    for (let start = 0, moreFollow = true; moreFollow; ) {
      this.#session.serving = whole;
      const dialect = isPlain ? DEFAULT_DIALECT : await this.#statements.dialect();
      const seeker = maySplit ? new StatementEnd(bytes, start, dialect) : undefined;
      let end = seeker ? seeker.seek() : bytes.length;
      while (end === undefined) end = await setImmediate().then(() => seeker?.seek());
      const isWhole = end - start === bytes.length;
      const [part, text] = isWhole ? [bytes, whole] : [bytes.subarray(start, end), whole.slice(start, end)];
      const statement = { text, facts: scanStatement(part, text, dialect) };
      moreFollow = end < length;
      this.#session.serving = text;
      this.#statements.check(statement);
      const relay = await this.#run(statement, moreFollow, isWhole && !statement.facts.calls ? request : undefined);
      if (relay?.error) return;
      start = end;
    }
  }

  /** Resolves to nothing where the proxy has answered by itself. */
  #run(statement: Statement, moreFollow: boolean, payload?: Buffer): Promise<Relay | undefined> {
    switch (statement.facts.kind) {
      case 'USE':
      case 'KILL':
      case 'PREPARE':
      case 'EXECUTE':
      case 'DEALLOCATE':
        return this.#runByTokens(statement, moreFollow);
      case 'SHOW':
        if (/^\s*show\s+warnings[\s;]*$/i.test(statement.text)) return this.#showWarnings(statement, moreFollow);
    }
    return this.#statements.run(statement, { moreFollow, payload });
  }

  async #showWarnings(statement: Statement, moreFollow: boolean): Promise<Relay | undefined> {
    await this.#session.attach();
    const warnings = this.#session.state.carried?.warnings;
    if (!warnings || moreFollow) return this.#statements.run(statement, { moreFollow });
    for (const message of warnings) this.client.send(message);
  }

  /** The statements that name a database, a connection or a prepared statement, all of which the proxy keeps. */
  async #runByTokens(statement: Statement, moreFollow: boolean): Promise<Relay | undefined> {
    const { text, facts } = statement;
    const lexer = new Lexer(Buffer.from(text, 'latin1'), await this.#statements.dialectFor(text));
    const tokens: { type: string; word: string; value: string; text: string }[] = [];
    while (lexer.next() !== 'end' && lexer.type !== ';' && tokens.length < 6) {
      const { type, word, start, end } = lexer;
      tokens.push({ type, word, value: lexer.value('latin1'), text: text.slice(start, end) });
    }
    const [, second, third, fourth] = tokens;
    const nameOf = (token = second): string => `\`${token?.value.toLowerCase().replaceAll('`', '``')}\``;
    if (facts.kind === 'USE' && second && !third) return this.#use(second.value, moreFollow);
    if (facts.kind === 'KILL' && second) {
      const target = tokens.slice(/^(query|connection)$/.test(second.word) ? 2 : 1);
      const id = await this.#connectionId(target.map((token) => token.text).join(''));
      return this.#kill(second.word === 'query' ? 'cancel' : 'terminate', id, moreFollow);
    }
    if (
      facts.kind === 'PREPARE' &&
      third?.word === 'from' &&
      /^(string|variable)$/.test(fourth?.type ?? '') &&
      !tokens[4]
    ) {
      return this.#prepareNamed(nameOf(), fourth?.text ?? '', statement, moreFollow);
    }
    if (facts.kind === 'EXECUTE' && second) return this.#executeNamed(nameOf(), statement, moreFollow);
    if (facts.kind === 'DEALLOCATE' && third && !fourth) {
      const key = nameOf(third);
      await this.#ensureNamed(key, this.#named(key, 'DEALLOCATE PREPARE'));
      this.#session.prepared.delete(key);
      return this.#statements.run(statement, { moreFollow });
    }
    this.#statements.check({ text, facts: { kind: 'UNKNOWN', need: 'server' } });
  }

  /** Another database that the password opens is another login, to which the session's settings and variables go along. */
  async #use(database: string, moreFollow: boolean): Promise<Relay | undefined> {
    const old = this.#session;
    const { state, pool } = old;
    if (database === pool.route.name || SYSTEM_DATABASE.test(database)) {
      const isOwn = database === pool.route.name;
      const backend = await old.attach();
      const physical = isOwn ? backend.connection.login.database : database;
      const relay = await this.#pass(command(COMMAND.initDb, physical), 'results', moreFollow);
      if (!relay.error)
        [backend.database, state.database, old.pristine] = [physical, isOwn ? undefined : database, false];
      return relay;
    }
    const denied = new MysqlError(
      ER.databaseDenied,
      `Access denied for user '${pool.route.projectId}' to database '${database}'`,
    );
    if (!this.credentials) throw denied;
    await old.inspect();
    const isBound = old.inTransaction || old.pinned;
    const next = await this.credentials.enter(database, state).catch((error: unknown) => {
      throw error instanceof Refusal && error.reason === 'bad-password' ? denied : error;
    });
    if (!isBound) await old.home?.vacate(old);
    const [stays, goes] = isBound || old.gone ? [old, next] : [next, old];
    void goes.leave();
    goes.services.gate.leave(goes.login);
    if (stays === old) {
      const message =
        'a connection cannot go to another database while it has a transaction, a lock or a temporary table';
      throw new MysqlError(ER.lockOrTransaction, message, 'End those first, or open another connection.');
    }
    state.database = undefined;
    next.prepared.lastId = old.prepared.lastId;
    next.serving = '';
    this.#statements = new Statements(next);
    this.#sendOk(moreFollow);
  }

  async #changeUser(request: Buffer, credentials: Credentials): Promise<void> {
    const old = this.#session;
    try {
      const next = await credentials.changeUser(request, async () => {
        old.services.gate.leave(old.login);
        await old.leave();
      });
      this.#statements = new Statements(next);
      this.#sendOk();
    } catch (error) {
      // As on a server, a login that fails ends the connection.
      this.client.close(error instanceof Refusal ? error : new MysqlError(ER.badHandshake, 'Bad handshake'));
    }
  }

  async #connectionId(expression: string): Promise<number> {
    if (/^'?\d+'?$/.test(expression)) return Number(expression.replaceAll("'", ''));
    if (/^connection_id\(\)$/i.test(expression)) return this.client.id;
    if (/^@[\w$]+$/.test(expression)) return Number(await (await this.#session.attach()).connection.values(expression));
    throw new MysqlError(ER.syntax, 'KILL takes a number, a user variable or CONNECTION_ID()');
  }

  /** It needs no backend, since every one may be taken by what is to be stopped. */
  async #kill(type: 'cancel' | 'terminate', id: number, moreFollow: boolean): Promise<undefined> {
    const { services, pool, login } = this.#session;
    if (id === this.client.id && type === 'cancel')
      throw new MysqlError(ER.interrupted, 'Query execution was interrupted');
    for (const routeId of new Set([pool.route.id, ...(this.credentials?.routeIds() ?? [])])) {
      const listed = async (): Promise<number | undefined> =>
        (await services.ask({ type: 'list', routeId })).find(({ pid, backendPid }) => pid === id || backendPid === id)
          ?.pid;
      // SHOW PROCESSLIST gives the ids of backends.
      const pid = id >= FIRST_CLIENT_ID ? id : await listed();
      if (pid === undefined) continue;
      if ((await services.ask({ type, routeId, pid, role: login.grant.role })).length > 0)
        return this.#sendOk(moreFollow);
      if (await listed()) throw new MysqlError(ER.notOwnerOfThread, `You are not owner of thread ${id}`);
    }
    throw new MysqlError(ER.unknownThread, `Unknown thread id: ${id}`);
  }

  /** The server gets the very bytes that were checked. */
  async #prepareNamed(key: string, source: string, original: Statement, moreFollow: boolean): Promise<Relay> {
    const { prepared, state } = this.#session;
    const { connection } = await this.#session.attach();
    const { charset } = await this.#statements.dialect();
    const [text = 'NULL'] = await connection.values(`CONVERT(${source} USING ${charset})`);
    // A PREPARE that fails has still dropped its namesake.
    if (prepared.get(key)?.generation === state.generation)
      await connection.query(Buffer.from(`DROP PREPARE ${key}`, 'latin1'));
    prepared.delete(key);
    const statement = await this.#statements.read(text);
    prepared.checkRoom(text);
    const payload = await this.#prepareByVariable(key, statement);
    const relay = await this.#statements.run(original, { moreFollow, payload });
    if (!relay.error) prepared.noteOnServer(key, prepared.add(key, statement));
    return relay;
  }

  async #prepareByVariable(key: string, statement: Statement): Promise<Buffer> {
    const { connection } = await this.#session.attach();
    await this.#session.prepared.makeRoom(connection, this.#session.state.generation);
    await connection.query(
      `SET ${TEXT_VARIABLE} = x'${(await this.#textToPrepare(statement, false)).toString('hex')}'`,
    );
    return command(COMMAND.query, Buffer.from(`PREPARE ${key} FROM ${TEXT_VARIABLE}`, 'latin1'));
  }

  #named(key: string, asker: string): Prepared {
    const prepared = this.#session.prepared.get(key);
    if (prepared) return prepared;
    throw new MysqlError(
      ER.unknownStatement,
      `Unknown prepared statement handler (${key.slice(1, -1)}) given to ${asker}`,
    );
  }

  async #ensureNamed(key: string, prepared: Prepared): Promise<void> {
    const { connection } = await this.#session.attach();
    if (prepared.generation === this.#session.state.generation) return;
    // The session may read it otherwise than when it was prepared.
    prepared.facts = (await this.#statements.read(prepared.text)).facts;
    await connection.ask(await this.#prepareByVariable(key, prepared));
    this.#session.prepared.noteOnServer(key, prepared);
  }

  async #executeNamed(key: string, { text }: Statement, moreFollow: boolean): Promise<Relay | undefined> {
    const prepared = this.#named(key, 'EXECUTE');
    this.#statements.check(prepared);
    if (runsAsText(prepared)) return this.#run(prepared, moreFollow);
    await this.#ensureNamed(key, prepared);
    const bytes = Buffer.from(text, 'latin1');
    return this.#statements.run(prepared, {
      moreFollow,
      payload: command(COMMAND.query, bytes),
      recorded: () => bytes,
    });
  }

  /** What the proxy must run as text is prepared as a stand-in with as many parameters. */
  async #textToPrepare(statement: Statement, runsNow: boolean): Promise<Buffer> {
    if (!runsAsText(statement)) return this.#statements.rewrite(statement, runsNow);
    return Buffer.from(statement.facts.kind === 'KILL' && statement.text.includes('?') ? 'DO ?' : 'DO 0');
  }

  async #prepare(text: string): Promise<void> {
    const session = this.#session;
    const { prepared, state } = session;
    session.serving = text;
    session.pristine = false;
    const statement = await this.#statements.read(text);
    prepared.checkRoom(text);
    const { connection } = await session.attach();
    await prepared.makeRoom(connection, state.generation);
    const relay = new Relay(this.client, connection);
    relay.statementId = ++prepared.lastId;
    await session.exchange(
      frame(command(COMMAND.prepare, await this.#textToPrepare(statement, false))),
      'prepared',
      relay,
    );
    relay.finish();
    if (!relay.prepared) return session.metrics.statement(session.pool.route, text, 0, String(relay.errno));
    const { id, parameters } = relay.prepared;
    prepared.noteOnServer(relay.statementId, prepared.add(relay.statementId, statement, parameters), id);
  }

  #prepared(request: Buffer, asker: string): Prepared {
    const id = new Fields(request, 1).integer(4);
    const prepared = this.#session.prepared.get(id);
    if (prepared) return prepared;
    throw new MysqlError(ER.unknownStatement, `Unknown prepared statement handler (${id}) given to ${asker}`);
  }

  async #prepareAgain({ connection }: Backend, id: number, prepared: Prepared, runsNow = false): Promise<void> {
    const { prepared: all, state } = this.#session;
    if (prepared.generation === state.generation) all.closeOnServer(connection, prepared);
    // The session may read it otherwise than when it was prepared.
    prepared.facts = (await this.#statements.read(prepared.text)).facts;
    await all.makeRoom(connection, state.generation);
    const { messages } = await connection.ask(
      command(COMMAND.prepare, await this.#textToPrepare(prepared, runsNow)),
      'prepared',
    );
    all.noteOnServer(id, prepared, (messages[0] as Buffer).readUInt32LE(1));
  }

  async #execute(request: Buffer): Promise<void> {
    const session = this.#session;
    const prepared = this.#prepared(request, 'mysqld_stmt_execute');
    const sentTypes = typesIn(request, prepared.parameters);
    if (sentTypes) prepared.types = sentTypes;
    const { text, facts, types, longData } = prepared;
    const asText = (): string =>
      withParameters(Buffer.from(text, 'latin1').toString(), boundValues(request, types, longData));
    session.serving = text;
    try {
      this.#statements.check(prepared);
      if (runsAsText(prepared)) {
        return void (await this.#run(await this.#statements.read(Buffer.from(asText()).toString('latin1')), false));
      }
      const attached = session.attach();
      const backend = attached instanceof Promise ? await attached : attached;
      const { generation, carried } = session.state;
      const looksBack =
        carried && !prepared.unfinished && (facts.calls?.has('row_count') || facts.calls?.has('found_rows'));
      if (prepared.generation !== generation || looksBack) {
        await this.#prepareAgain(backend, request.readUInt32LE(1), prepared, looksBack);
      }
      const payload = sentTypes || prepared.typesSent || !types ? request : withTypes(request, types);
      payload.writeUInt32LE(prepared.serverId, 1);
      prepared.typesSent = false;
      const relay = await this.#statements.run(prepared, { payload, recorded: asText });
      prepared.typesSent = !relay.error;
      const hasCursor = !relay.error && (session.state.status & STATUS.cursorExists) !== 0;
      session.prepared.setUnfinished(prepared, false);
      if (hasCursor) session.prepared.setUnfinished(prepared, true);
      else if (looksBack) session.prepared.closeOnServer(backend.connection, prepared);
    } catch (error) {
      this.#dropOnServer(prepared);
      throw error;
    }
  }

  /** Nothing answers it, so a failure must wait for the execution, or end the client. */
  async #sendLongData(request: Buffer): Promise<void> {
    const session = this.#session;
    const prepared = request.length < 7 ? undefined : session.prepared.get(request.readUInt32LE(1));
    if (!prepared) return;
    try {
      const backend = await session.attach();
      if (prepared.generation !== session.state.generation)
        await this.#prepareAgain(backend, request.readUInt32LE(1), prepared);
      session.prepared.setUnfinished(prepared, true);
      if (session.pool.route.captured)
        session.prepared.keepLongData(prepared, request.readUInt16LE(5), request.subarray(7));
      request.writeUInt32LE(prepared.serverId, 1);
      backend.connection.write(frame(request));
      await backend.connection.drained();
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      session.end(error);
    }
  }

  async #fetchOrReset(request: Buffer): Promise<void> {
    const session = this.#session;
    const isFetch = request[0] === COMMAND.fetch;
    const prepared = this.#prepared(request, isFetch ? 'mysqld_stmt_fetch' : 'mysqld_stmt_reset');
    if (!prepared.unfinished) {
      if (isFetch) throw new MysqlError(ER.noCursor, `The statement (${request.readUInt32LE(1)}) has no open cursor.`);
      return this.#sendOk();
    }
    request.writeUInt32LE(prepared.serverId, 1);
    const relay = await this.#pass(request, isFetch ? 'rows' : 'results');
    if (!isFetch || (!relay.error && session.state.status & STATUS.lastRowSent))
      session.prepared.setUnfinished(prepared, false);
  }

  #close(request: Buffer): void {
    const id = request.length < 5 ? 0 : request.readUInt32LE(1);
    const prepared = this.#session.prepared.get(id);
    if (prepared) this.#dropOnServer(prepared);
    this.#session.prepared.delete(id);
  }

  /** A backend that is being emptied loses it anyway. */
  #dropOnServer(prepared: Prepared): void {
    const { home, state, prepared: all } = this.#session;
    all.setUnfinished(prepared, false);
    if (home && prepared.generation === state.generation) all.closeOnServer(home.connection, prepared);
  }

  #setOption(option: number): void {
    if (option > 1) throw new MysqlError(ER.unknownCommand, 'Unknown command');
    const status = this.#session.state.status & LASTING_STATUS;
    this.client.multiStatements = option === 0;
    this.client.send(
      this.client.capabilities & CAPABILITY.deprecateEof ? okMessage(status, HEADER.eof) : eofMessage(status),
    );
  }

  /** For a command that holds no SQL. */
  async #pass(request: Buffer, shape: ReplyShape, moreFollow = false): Promise<Relay> {
    const session = this.#session;
    const relay = new Relay(this.client, (await session.attach()).connection);
    relay.moreFollow = moreFollow;
    await session.exchange(frame(request), shape, relay);
    relay.finish();
    return relay;
  }

  #sendOk(moreFollow = false): undefined {
    this.client.send(okMessage((this.#session.state.status & LASTING_STATUS) | (moreFollow ? STATUS.moreResults : 0)));
  }
}

function runsAsText({ facts }: Statement): boolean {
  return facts.kind === 'KILL' || facts.kind === 'TRUNCATE';
}

/** A server drops the spaces and semicolons that end a query. */
function trimmedLength(bytes: Buffer): number {
  let length = bytes.length;
  while (length > 0 && ' \t\r\n\f\v;'.includes(String.fromCharCode(bytes[length - 1] as number))) length--;
  return length;
}
