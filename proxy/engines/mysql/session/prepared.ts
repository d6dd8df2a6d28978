import { ER, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import type { Facts } from '../../../../shared/engines/mysql/sql/scan.js';
import { COMMAND } from '../../../../shared/engines/mysql/wire/constants.js';
import { command } from '../../../../shared/engines/mysql/wire/messages.js';
import { frame, integer } from '../../../../shared/engines/mysql/wire/packets.js';
import type { ServerConnection } from '../backend/connection.js';

const MAX_STATEMENTS = 10_000;
const MAX_BYTES = 64 << 20;
/** A server's limit on prepared statements is for all its tenants. Those beyond this are prepared again when used. */
const MAX_ON_SERVER = 150;

/** One statement of a client's, with its bytes read as latin1. */
export interface Statement {
  text: string;
  facts: Facts;
}

export interface Prepared extends Statement {
  /** The generation of the session in which the server has it, or 0. */
  generation: number;
  /** For one of the binary protocol. */
  serverId: number;
  parameters: number;
  /** Those that the client sent last, and whether the server has them. */
  types: string;
  typesSent: boolean;
  /** It has a cursor open, or parameters sent ahead. */
  unfinished: boolean;
  /** The rows that its cursor has given. */
  fetched: number;
  /** Those parameters, where their values are needed. */
  longData: Map<number, Buffer[]> | undefined;
}

/** A client's prepared statements, by their ids and by the names that PREPARE gave them. They outlast its backends. */
export class PreparedStatements {
  bytes = 0;
  unfinished = 0;
  lastId = 0;
  readonly #all = new Map<number | string, Prepared>();
  /** Oldest first. */
  readonly #onServer = new Map<Prepared, number | string>();
  #generation = 0;

  get(key: number | string): Prepared | undefined {
    return this.#all.get(key);
  }

  checkRoom(text: string): void {
    if (this.#all.size < MAX_STATEMENTS && this.bytes + text.length <= MAX_BYTES) return;
    const message = `a connection may have ${MAX_STATEMENTS} prepared statements, of ${MAX_BYTES >> 20} MB in all`;
    throw new MysqlError(ER.tooManyStatements, message, 'Close those that are no longer needed.');
  }

  add(key: number | string, { text, facts }: Statement, parameters = 0): Prepared {
    const prepared = {
      text,
      facts,
      generation: 0,
      serverId: 0,
      parameters,
      types: '',
      typesSent: false,
      unfinished: false,
      fetched: 0,
      longData: undefined,
    };
    this.#all.set(key, prepared);
    this.bytes += text.length;
    return prepared;
  }

  delete(key: number | string): void {
    const prepared = this.#all.get(key);
    if (!prepared) return;
    this.setUnfinished(prepared, false);
    this.#all.delete(key);
    this.#onServer.delete(prepared);
    this.bytes -= prepared.text.length;
  }

  clear(): void {
    for (const key of this.#all.keys()) this.delete(key);
  }

  setUnfinished(prepared: Prepared, unfinished: boolean): void {
    this.unfinished += Number(unfinished) - Number(prepared.unfinished);
    prepared.unfinished = unfinished;
    prepared.fetched = 0;
    if (unfinished || !prepared.longData) return;
    for (const part of [...prepared.longData.values()].flat()) this.bytes -= part.length;
    prepared.longData = undefined;
  }

  keepLongData(prepared: Prepared, index: number, part: Buffer): void {
    prepared.longData ??= new Map();
    const parts = prepared.longData.get(index) ?? [];
    prepared.longData.set(index, parts);
    parts.push(part);
    this.bytes += part.length;
  }

  /** Before the server gets one more. */
  async makeRoom(connection: ServerConnection, generation: number): Promise<void> {
    if (generation !== this.#generation) this.#onServer.clear();
    this.#generation = generation;
    for (const [prepared, key] of this.#onServer) {
      if (this.#onServer.size < MAX_ON_SERVER) return;
      if (prepared.unfinished) continue;
      if (typeof key === 'number') this.closeOnServer(connection, prepared);
      else await connection.query(Buffer.from(`DEALLOCATE PREPARE ${key}`, 'latin1'));
      this.#onServer.delete(prepared);
      prepared.generation = 0;
    }
    if (this.#onServer.size < MAX_ON_SERVER) return;
    throw new MysqlError(ER.tooManyStatements, `a connection may have ${MAX_ON_SERVER} cursors open`, 'Close some.');
  }

  noteOnServer(key: number | string, prepared: Prepared, serverId = 0): void {
    Object.assign(prepared, { serverId, generation: this.#generation, typesSent: false });
    this.#onServer.set(prepared, key);
  }

  closeOnServer(connection: ServerConnection, prepared: Prepared): void {
    connection.write(frame(command(COMMAND.closeStatement, integer(prepared.serverId, 4))));
    this.#onServer.delete(prepared);
    prepared.generation = 0;
  }
}
