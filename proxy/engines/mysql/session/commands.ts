import { setImmediate } from 'node:timers/promises';
import { ER, errorOf, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import { PROGRESS_TABLE } from '../../../../shared/engines/mysql/own-table.js';
import { DEFAULT_DIALECT } from '../../../../shared/engines/mysql/sql/dialect.js';
import { Lexer } from '../../../../shared/engines/mysql/sql/lexer.js';
import { dependsOnDialect, StatementEnd, scanStatement } from '../../../../shared/engines/mysql/sql/scan.js';
import { CAPABILITY, COMMAND, HEADER } from '../../../../shared/engines/mysql/wire/constants.js';
import { command, eofMessage, errorMessage, okMessage } from '../../../../shared/engines/mysql/wire/messages.js';
import { Fields, MalformedPacket } from '../../../../shared/engines/mysql/wire/packets.js';
import { Refusal } from '../../../../shared/errors.js';
import { ClientGone } from '../../../login/pending-connection.js';
import { ConnectionLost } from '../backend/connection.js';
import { SessionState } from '../backend/state.js';
import type { Client } from './client.js';
import { syntaxError } from './guard.js';
import type { Statement } from './prepared.js';
import { PreparedCommands } from './prepared-commands.js';
import type { Relay } from './relay.js';
import type { Session } from './session.js';
import { Statements } from './statements.js';

/** The ids in greetings start here, above those that a server gives. */
export const FIRST_CLIENT_ID = 2 ** 30;
const IS_TRIMMED = Array.from({ length: 256 }, (_, byte) => ' \t\r\n\f\v;'.includes(String.fromCharCode(byte)));
const SYSTEM_DATABASE = /^(information|performance)_schema$/i;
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
  #statements!: Statements;
  #prepared!: PreparedCommands;

  constructor(
    private readonly client: Client,
    session: Session,
    private readonly credentials?: Credentials,
  ) {
    this.#adopt(session);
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

  #adopt(session: Session): void {
    this.#statements = new Statements(session);
    this.#prepared = new PreparedCommands(this.#statements, (statement, moreFollow) =>
      this.#run(statement, moreFollow),
    );
  }

  #dispatch(request: Buffer): unknown {
    switch (request[0]) {
      case COMMAND.query:
        return this.#query(request);
      case COMMAND.execute:
        return this.#prepared.execute(request);
      case COMMAND.prepare:
        return this.#prepared.prepare(request.toString('latin1', 1));
      case COMMAND.closeStatement:
        return this.#prepared.close(request);
      case COMMAND.longData:
        return this.#prepared.sendLongData(request);
      case COMMAND.fetch:
      case COMMAND.resetStatement:
        return this.#prepared.fetchOrReset(request);
      case COMMAND.ping:
        return this.#statements.sendOk();
      case COMMAND.initDb:
        return this.#use(request.toString('utf8', 1), false);
      case COMMAND.kill:
        return this.#kill('terminate', new Fields(request, 1).integer(4), false);
      case COMMAND.fieldList:
        if (request.includes(PROGRESS_TABLE)) throw new MysqlError(ER.noSuchTable, "Table doesn't exist");
        return this.#statements.pass(request, 'rows');
      case COMMAND.statistics:
        return this.#statements.pass(request, 'text');
      case COMMAND.setOption:
        return this.#setOption(new Fields(request, 1).integer(2));
      case COMMAND.resetConnection:
        this.#statements.endCapture();
        return this.#session.startAfresh(new SessionState()).then(() => this.#statements.sendOk());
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
      const goesAsSent = isWhole && !statement.facts.calls && statement.facts.need !== 'ddl';
      const relay = await this.#run(statement, moreFollow, goesAsSent ? request : undefined);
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
    const [, second, third, fourth, fifth] = tokens;
    if (facts.kind === 'USE' && second && !third) return this.#use(second.value, moreFollow);
    if (facts.kind === 'KILL' && second) {
      const target = tokens.slice(/^(query|connection)$/.test(second.word) ? 2 : 1);
      const id = await this.#connectionId(target.map((token) => token.text).join(''));
      return this.#kill(second.word === 'query' ? 'cancel' : 'terminate', id, moreFollow);
    }
    const prepared = this.#prepared;
    if (facts.kind === 'EXECUTE' && second) return prepared.executeNamed(second.value, statement, moreFollow);
    if (facts.kind === 'DEALLOCATE' && third && !fourth) return prepared.deallocate(third.value, statement, moreFollow);
    const hasSource = third?.word === 'from' && (fourth?.type === 'string' || fourth?.type === 'variable') && !fifth;
    if (facts.kind !== 'PREPARE' || !second || !hasSource) throw syntaxError(text);
    return prepared.prepareNamed(second.value, fourth.text, statement, moreFollow);
  }

  /** Another database that the password opens is another login, to which the session's settings and variables go along. */
  async #use(database: string, moreFollow: boolean): Promise<Relay | undefined> {
    const old = this.#session;
    const { state, pool } = old;
    if (database === pool.route.name || SYSTEM_DATABASE.test(database)) {
      const isOwn = database === pool.route.name;
      const backend = await old.attach();
      const physical = isOwn ? backend.connection.login.database : database;
      const relay = await this.#statements.pass(command(COMMAND.initDb, physical), 'results', moreFollow);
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
    this.#adopt(next);
    this.#statements.sendOk(moreFollow);
  }

  async #changeUser(request: Buffer, credentials: Credentials): Promise<void> {
    const old = this.#session;
    try {
      const next = await credentials.changeUser(request, async () => {
        old.services.gate.leave(old.login);
        await old.leave();
      });
      this.#adopt(next);
      this.#statements.sendOk();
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
        return this.#statements.sendOk(moreFollow);
      if (await listed()) throw new MysqlError(ER.notOwnerOfThread, `You are not owner of thread ${id}`);
    }
    throw new MysqlError(ER.unknownThread, `Unknown thread id: ${id}`);
  }

  #setOption(option: number): void {
    if (option > 1) throw new MysqlError(ER.unknownCommand, 'Unknown command');
    const { status } = this.#statements;
    this.client.multiStatements = option === 0;
    this.client.send(
      this.client.capabilities & CAPABILITY.deprecateEof ? okMessage(status, HEADER.eof) : eofMessage(status),
    );
  }
}

/** A server drops the spaces and semicolons that end a query. */
function trimmedLength(bytes: Buffer): number {
  let length = bytes.length;
  while (length > 0 && IS_TRIMMED[bytes[length - 1] as number]) length--;
  return length;
}
