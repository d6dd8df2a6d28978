import { withParameters } from '../../../../shared/engines/mysql/capture/parameters.js';
import { ER, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import { COMMAND, STATUS } from '../../../../shared/engines/mysql/wire/constants.js';
import { boundValues, typesIn, withTypes } from '../../../../shared/engines/mysql/wire/execute.js';
import { command } from '../../../../shared/engines/mysql/wire/messages.js';
import { frame, MalformedPacket } from '../../../../shared/engines/mysql/wire/packets.js';
import { Refusal } from '../../../../shared/errors.js';
import type { Backend } from '../backend/backend.js';
import type { Prepared, Statement } from './prepared.js';
import { Relay } from './relay.js';
import type { Session } from './session.js';
import type { Statements } from './statements.js';

const TEXT_VARIABLE = '@tenantry_text';

/** Serves prepared statements, of SQL's kind and of the protocol's. One that its backend lacks is first prepared again. */
export class PreparedCommands {
  private readonly session: Session;

  /** `run` runs a statement as a query would. */
  constructor(
    private readonly statements: Statements,
    private readonly run: (statement: Statement, moreFollow: boolean) => Promise<Relay | undefined>,
  ) {
    this.session = statements.session;
  }

  /** The server gets the very bytes that were checked. */
  async prepareNamed(name: string, source: string, original: Statement, moreFollow: boolean): Promise<Relay> {
    const key = keyOf(name);
    const { prepared, state } = this.session;
    const { connection } = await this.session.attach();
    const { charset } = await this.statements.dialect();
    const [text = 'NULL'] = await connection.values(`CONVERT(${source} USING ${charset})`);
    // A PREPARE that fails has still dropped its namesake.
    if (prepared.get(key)?.generation === state.generation)
      await connection.query(Buffer.from(`DROP PREPARE ${key}`, 'latin1'));
    prepared.delete(key);
    const statement = await this.statements.read(text);
    prepared.checkRoom(text);
    const payload = await this.#prepareByVariable(key, statement);
    const relay = await this.statements.run(original, { moreFollow, payload });
    if (!relay.error) prepared.noteOnServer(key, prepared.add(key, statement));
    return relay;
  }

  async #prepareByVariable(key: string, statement: Statement): Promise<Buffer> {
    const { connection } = await this.session.attach();
    await this.session.prepared.makeRoom(connection, this.session.state.generation);
    await connection.query(
      `SET ${TEXT_VARIABLE} = x'${(await this.#textToPrepare(statement, false)).toString('hex')}'`,
    );
    return command(COMMAND.query, Buffer.from(`PREPARE ${key} FROM ${TEXT_VARIABLE}`, 'latin1'));
  }

  #named(key: string, asker: string): Prepared {
    const prepared = this.session.prepared.get(key);
    if (prepared) return prepared;
    throw new MysqlError(
      ER.unknownStatement,
      `Unknown prepared statement handler (${key.slice(1, -1)}) given to ${asker}`,
    );
  }

  async #ensureNamed(key: string, prepared: Prepared): Promise<void> {
    const { connection } = await this.session.attach();
    if (prepared.generation === this.session.state.generation) return;
    // The session may read it otherwise than when it was prepared.
    prepared.facts = (await this.statements.read(prepared.text)).facts;
    await connection.ask(await this.#prepareByVariable(key, prepared));
    this.session.prepared.noteOnServer(key, prepared);
  }

  async executeNamed(name: string, { text }: Statement, moreFollow: boolean): Promise<Relay | undefined> {
    const key = keyOf(name);
    const prepared = this.#named(key, 'EXECUTE');
    this.statements.check(prepared);
    if (runsAsText(prepared)) return this.run(prepared, moreFollow);
    await this.#ensureNamed(key, prepared);
    const bytes = Buffer.from(text, 'latin1');
    return this.statements.run(prepared, {
      moreFollow,
      payload: command(COMMAND.query, bytes),
      recorded: () => bytes,
    });
  }

  async deallocate(name: string, statement: Statement, moreFollow: boolean): Promise<Relay> {
    const key = keyOf(name);
    await this.#ensureNamed(key, this.#named(key, 'DEALLOCATE PREPARE'));
    this.session.prepared.delete(key);
    return this.statements.run(statement, { moreFollow });
  }

  /** What the proxy must run as text is prepared as a stand-in with as many parameters. */
  async #textToPrepare(statement: Statement, runsNow: boolean): Promise<Buffer> {
    if (!runsAsText(statement)) return this.statements.rewrite(statement, runsNow);
    return Buffer.from(statement.facts.kind === 'KILL' && statement.text.includes('?') ? 'DO ?' : 'DO 0');
  }

  async prepare(text: string): Promise<void> {
    const session = this.session;
    const { prepared, state } = session;
    session.serving = text;
    session.pristine = false;
    const statement = await this.statements.read(text);
    prepared.checkRoom(text);
    const { connection } = await session.attach();
    await prepared.makeRoom(connection, state.generation);
    const relay = new Relay(session.client, connection);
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

  #byId(request: Buffer, asker: string): Prepared {
    if (request.length < 5) throw new MalformedPacket();
    const id = request.readUInt32LE(1);
    const prepared = this.session.prepared.get(id);
    if (prepared) return prepared;
    throw new MysqlError(ER.unknownStatement, `Unknown prepared statement handler (${id}) given to ${asker}`);
  }

  async #prepareAgain({ connection }: Backend, id: number, prepared: Prepared, runsNow = false): Promise<void> {
    const { prepared: all, state } = this.session;
    if (prepared.generation === state.generation) all.closeOnServer(connection, prepared);
    // The session may read it otherwise than when it was prepared.
    prepared.facts = (await this.statements.read(prepared.text)).facts;
    await all.makeRoom(connection, state.generation);
    const { messages } = await connection.ask(
      command(COMMAND.prepare, await this.#textToPrepare(prepared, runsNow)),
      'prepared',
    );
    all.noteOnServer(id, prepared, (messages[0] as Buffer).readUInt32LE(1));
  }

  async execute(request: Buffer): Promise<void> {
    const session = this.session;
    const prepared = this.#byId(request, 'mysqld_stmt_execute');
    const sentTypes = typesIn(request, prepared.parameters);
    if (sentTypes) prepared.types = sentTypes;
    const { text, facts, types, longData } = prepared;
    const asText = (): string =>
      withParameters(Buffer.from(text, 'latin1').toString(), boundValues(request, types, longData));
    session.serving = text;
    try {
      this.statements.check(prepared);
      if (runsAsText(prepared)) {
        return void (await this.run(await this.statements.read(Buffer.from(asText()).toString('latin1')), false));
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
      const relay = await this.statements.run(prepared, { payload, recorded: asText });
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
  async sendLongData(request: Buffer): Promise<void> {
    const session = this.session;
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

  async fetchOrReset(request: Buffer): Promise<void> {
    const session = this.session;
    const isFetch = request[0] === COMMAND.fetch;
    const prepared = this.#byId(request, isFetch ? 'mysqld_stmt_fetch' : 'mysqld_stmt_reset');
    if (!prepared.unfinished) {
      if (isFetch) throw new MysqlError(ER.noCursor, `The statement (${request.readUInt32LE(1)}) has no open cursor.`);
      return this.statements.sendOk();
    }
    request.writeUInt32LE(prepared.serverId, 1);
    const relay = await (isFetch ? this.statements.fetch(prepared, request) : this.statements.pass(request, 'results'));
    if (relay.cutShort) this.#dropOnServer(prepared);
    else if (!isFetch || (!relay.error && session.state.status & STATUS.lastRowSent))
      session.prepared.setUnfinished(prepared, false);
  }

  close(request: Buffer): void {
    const id = request.length < 5 ? 0 : request.readUInt32LE(1);
    const prepared = this.session.prepared.get(id);
    if (prepared) this.#dropOnServer(prepared);
    this.session.prepared.delete(id);
  }

  /** A backend that is being emptied loses it anyway. */
  #dropOnServer(prepared: Prepared): void {
    const { home, state, prepared: all } = this.session;
    all.setUnfinished(prepared, false);
    if (home && prepared.generation === state.generation) all.closeOnServer(home.connection, prepared);
  }
}

function runsAsText({ facts }: Statement): boolean {
  return facts.kind === 'KILL' || facts.kind === 'TRUNCATE';
}

/** The name goes into the proxy's own SQL, which must read the same in every character set. */
function keyOf(name: string): string {
  if (/^[ -_a-~]{1,64}$/.test(name)) return `\`${name.toLowerCase()}\``;
  throw new MysqlError(ER.syntax, "a prepared statement's name must be up to 64 ASCII characters, without a backtick");
}
