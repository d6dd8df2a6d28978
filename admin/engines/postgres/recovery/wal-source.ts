/**
 * A dedicated server's side of point-in-time recovery. A replication slot holds its WAL back until that is in the
 * backup store; pg_basebackup and pg_receivewal fetch over a connection, so a registered server needs no set-up.
 */

import { mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type pg from 'pg';
import type { LogStream } from '../../../../shared/catalog/tables/backups.js';
import type { Server } from '../../../../shared/catalog/tables/core.js';
import type { Config } from '../../../../shared/config/config.js';
import { randomHex } from '../../../../shared/secrets/tokens.js';
import type { Bytes } from '../../../engine/dumps.js';
import type { LogSource, Mark, Segment } from '../../../engine/recovery.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { programsFrom, runProgram, streamProgram } from '../servers/client-program.js';
import { connect } from '../servers/connections.js';
import { ARCHIVE_SLOT } from '../servers/try-programs.js';
import { packSegment } from './wal-files.js';

const SPOOL_BYTES = 128 << 20;
const QUERY_PATIENCE_MS = 60_000;

export interface WalStream extends LogStream {
  timeline: number;
  segment_bytes: number;
}

export async function withWalSource<Result>(
  services: Services,
  server: Server,
  work: (source: WalSource) => Promise<Result>,
): Promise<Result> {
  const client = await connect(services, superuserLogin(services, server), { query_timeout: QUERY_PATIENCE_MS });
  try {
    const { rows } = await client.query<WalStream>(`SELECT
      (pg_control_system()).system_identifier::text AS system_id,
      current_setting('server_version_num')::int / 10000 AS major,
      ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int AS timeline,
      (pg_control_init()).bytes_per_wal_segment AS segment_bytes`);
    return await work(new WalSource(services, server, client, rows[0] as WalStream));
  } finally {
    await client.end();
  }
}

/** The name that PostgreSQL gives a segment's file. */
export function segmentName({ timeline, segment_bytes }: WalStream, segment: number): string {
  const perFourGib = 2 ** 32 / segment_bytes;
  return [timeline, Math.floor(segment / perFourGib), segment % perFourGib].map((part) => hex(part, 8)).join('');
}

/** Holds WAL on its way to the store. A killed node leaves some, so it is emptied at start. */
export function spoolFolder(config: Config): string {
  return join(config.dataDir, 'wal-spool');
}

export class WalSource implements LogSource {
  constructor(
    private readonly services: Services,
    private readonly server: Server,
    private readonly client: pg.Client,
    readonly stream: WalStream,
  ) {}

  tryLock(): Promise<boolean> {
    return this.#value(`SELECT pg_try_advisory_lock(hashtext('${ARCHIVE_SLOT}'))`);
  }

  async end(): Promise<void> {
    await this.#value(`SELECT pg_terminate_backend(pid, 5000) FROM pg_locks
      WHERE locktype = 'advisory' AND objid = hashtext('${ARCHIVE_SLOT}')::oid AND pid <> pg_backend_pid()`);
    await this.#dropSlot();
  }

  async holds(segment: number): Promise<boolean> {
    const held = `SELECT restart_lsn <= $1 AND wal_status <> 'lost' FROM pg_replication_slots WHERE slot_name = '${ARCHIVE_SLOT}'`;
    return (await this.#value(held, [this.#position(segment + 1, -1)])) === true;
  }

  async begin(): Promise<number> {
    await this.#dropSlot();
    await this.#value(`SELECT pg_create_physical_replication_slot('${ARCHIVE_SLOT}', true)`);
    return this.currentSegment();
  }

  async #dropSlot(): Promise<void> {
    await this.#value(
      `SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = '${ARCHIVE_SLOT}'`,
    );
  }

  async releaseBefore(segment: number): Promise<void> {
    const advance = `SELECT pg_replication_slot_advance(slot_name, $1) FROM pg_replication_slots
      WHERE slot_name = '${ARCHIVE_SLOT}' AND restart_lsn < $1`;
    await this.#value(advance, [this.#position(segment)]);
  }

  currentSegment(): Promise<number> {
    return this.#value(`SELECT floor((pg_current_wal_lsn() - '0/0') / ${this.stream.segment_bytes})::bigint`);
  }

  snapshot(): Promise<string> {
    return this.#value('SELECT pg_current_snapshot()::text');
  }

  /** PostgreSQL knows that a replay has reached a time only by meeting a later commit, so this makes one. */
  async mark(after = '-infinity'): Promise<Mark> {
    // A Date has only milliseconds, so the time is rounded up and then waited for.
    const time = await this.#value<Date>(
      "SELECT date_trunc('milliseconds', greatest(clock_timestamp(), $1)) + interval '1 ms'",
      [after],
    );
    await this.#value("SELECT pg_sleep_until($1::timestamptz + interval '2 ms'), pg_current_xact_id()", [time]);
    const snapshot = await this.snapshot();
    const endSegment = await this.#value<number>(
      `SELECT ceil((pg_switch_wal() - '0/0') / ${this.stream.segment_bytes})::bigint`,
    );
    return { time, endSegment, snapshot };
  }

  /** The whole cluster as a gzipped tar file, without WAL. */
  baseBackup(): Bytes {
    const args = ['--pgdata=-', '--format=tar', '--compress=1', '--wal-method=none', '--checkpoint=fast'];
    return streamProgram(this.services, this.#call('pg_basebackup', [...args, '--no-manifest']));
  }

  async *segments(first: number, end: number): AsyncGenerator<Segment> {
    const folder = join(spoolFolder(this.services.config), randomHex(8));
    const pathOf = (segment: number): string => join(folder, segmentName(this.stream, segment));
    const batch = Math.ceil(SPOOL_BYTES / this.stream.segment_bytes);
    for (let from = first; from < end; from += batch) {
      const to = Math.min(from + batch, end);
      try {
        await mkdir(folder, { recursive: true, mode: 0o700 });
        // pg_receivewal starts at the partial file it finds. Given the slot, it would release WAL before we store it.
        await writeFile(`${pathOf(from)}.partial`, '');
        const args = [`--directory=${folder}`, `--endpos=${this.#position(to, -1)}`, '--no-loop', '--no-sync'];
        await runProgram(this.services, this.#call('pg_receivewal', args));
        for (let segment = from; segment < to; segment++)
          yield { segment, content: packSegment(await readFile(pathOf(segment))) };
      } finally {
        await rm(folder, { recursive: true, force: true });
      }
    }
  }

  #call(name: string, args: string[]): Parameters<typeof runProgram>[1] {
    const login = superuserLogin(this.services, this.server);
    return { programs: programsFrom(this.services, this.stream.major), name, args: [...args, '--no-password'], login };
  }

  #position(segment: number, offset = 0): string {
    const bytes = segment * this.stream.segment_bytes + offset;
    return `${hex(Math.floor(bytes / 2 ** 32), 1)}/${hex(bytes % 2 ** 32, 1)}`;
  }

  async #value<Value>(text: string, values: unknown[] = []): Promise<Value> {
    this.services.checkpoint();
    return (await this.client.query({ text, values, rowMode: 'array' })).rows[0]?.[0];
  }
}

function hex(value: number, digits: number): string {
  return value.toString(16).toUpperCase().padStart(digits, '0');
}
