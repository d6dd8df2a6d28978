/**
 * Passes one database's row events from its server's binary log to another server, which applies them as a replica
 * would. A replication channel would also bring it the neighbours' rows, and two channels cannot share a source.
 */
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { PermanentFailure } from '../../../jobs/job.js';
import type { Services } from '../../../services.js';
import {
  checksumBytes,
  EVENT,
  endStatement,
  endsStatement,
  ROW_EVENTS,
  readStatement,
  readTableMap,
  tableIdOf,
  typeOf,
} from '../binlog/events.js';
import { type Position, readBinlog } from '../binlog/stream.js';
import { type RawSession, toRaw } from '../dumps/raw-session.js';
import { repeatOnTarget } from './statements.js';

const BATCH_BYTES = 1 << 20;
const STATEMENT_OVERHEAD = 64;

export class Follower {
  /** The bytes of events that each table has had. */
  readonly written = new Map<string, number>();

  #described = false;
  #checksum = 0;
  /** The tables of the statement that is being read, by their ids. */
  readonly #tables = new Map<number, { table: string; map: Buffer }>();
  #mapsSent = false;
  #batch: Buffer[] = [];
  #batchBytes = 0;

  constructor(
    private readonly services: Services,
    private readonly source: PlacedDatabase,
    private readonly target: RawSession,
    private readonly maxPacket: number,
    private position: Position,
  ) {}

  /** The target commits once for all of it. */
  async followTo(until: Position): Promise<void> {
    await this.target.run('BEGIN');
    for await (const event of readBinlog(this.services, this.source.server, this.position, until)) {
      const type = typeOf(event);
      if (ROW_EVENTS.includes(type)) await this.#onRows(event);
      else if (type === EVENT.tableMap) this.#onTableMap(event);
      else if (type === EVENT.query) await this.#onStatement(event);
      else if (type === EVENT.format) await this.#onFormat(event);
      else if (type === EVENT.compressedTransaction)
        throw new PermanentFailure(
          "The server's binary log is compressed; turn off binlog_transaction_compression, and move again.",
        );
    }
    await this.#send();
    await this.target.run('COMMIT');
    this.position = until;
  }

  /** The target needs one before any rows, and takes none inside a transaction. */
  async #onFormat(event: Buffer): Promise<void> {
    if (this.#described && checksumBytes(event) === this.#checksum) return;
    await this.#send();
    [this.#described, this.#checksum] = [true, checksumBytes(event)];
    // After it the target would go on without GTIDs, whatever its mode.
    for (const sql of ['COMMIT', `BINLOG '${event.toString('base64')}'`, "SET gtid_next = 'AUTOMATIC'", 'BEGIN'])
      await this.target.run(sql);
  }

  #onTableMap(map: Buffer): void {
    const { database, table } = readTableMap(map);
    if (database === toRaw(this.source.name)) this.#tables.set(tableIdOf(map), { table, map });
  }

  async #onRows(event: Buffer): Promise<void> {
    const last = endsStatement(event);
    const table = this.#tables.get(tableIdOf(event))?.table;
    if (table !== undefined) {
      if (!this.#mapsSent) for (const { map } of this.#tables.values()) this.#add(map);
      this.#mapsSent = true;
      this.#add(event);
      this.written.set(table, (this.written.get(table) ?? 0) + event.length);
    }
    const full = this.#batchBytes >= BATCH_BYTES;
    const newest = this.#batch.at(-1);
    // A statement that is too long for one batch goes as several.
    if (this.#mapsSent && newest && (last || full)) {
      endStatement(newest, this.#checksum);
      this.#mapsSent = false;
    }
    if (last) this.#tables.clear();
    if (full) await this.#send();
  }

  async #onStatement(event: Buffer): Promise<void> {
    const statements = repeatOnTarget(readStatement(event, this.#checksum), this.source.name);
    if (statements.length > 0) await this.#send();
    for (const statement of statements) await this.target.run(toRaw(statement));
  }

  #add(event: Buffer): void {
    this.#batch.push(event);
    this.#batchBytes += event.length;
  }

  async #send(): Promise<void> {
    if (this.#batch.length === 0) return;
    const events = Buffer.concat(this.#batch).toString('base64');
    [this.#batch, this.#batchBytes] = [[], 0];
    if (events.length + STATEMENT_OVERHEAD > this.maxPacket) {
      throw new PermanentFailure(
        `A row was written meanwhile that needs a max_allowed_packet over ${events.length} on the target server; raise that, or move at a quieter time.`,
      );
    }
    await this.target.run(`BINLOG '${events}'`);
  }
}
