/** Reads the table of contents at the head of a pg_dump archive that arrives as a stream, to restore a part of it. */

import type { Programs } from '../../../../shared/engines/postgres/programs.js';
import { splitStatements } from '../../../../shared/engines/postgres/sql/split.js';
import type { Bytes } from '../../../engine/dumps.js';
import { type ProgramContext, ProgramFailure } from '../../../servers/program.js';
import { type ProgramCall, programsFrom, runProgram } from '../servers/client-program.js';

const MAGIC = 'PGDMP';
const MINOR_VERSION_AT = 6;
/** The first PostgreSQL that reads each minor version of the archive format. */
const FIRST_READER: Record<number, number> = { 14: 15, 15: 16, 16: 17 };
const FIRST_GUESS_BYTES = 1 << 20;
const MAX_CONTENTS_BYTES = 256 << 20;

const LINE = /^(\d+); (\d+) \d+ (.*)$/s;
/** The commands for psql that pg_restore adds. The key is random, so no definition holds the same line. */
const RESTRICT = /^\\restrict (\w+)$/m;
const CONNECT = /^\\connect .*$/gm;

/** One line of `pg_restore --list`. */
export interface Entry {
  id: string;
  /** The id of the system catalog that has the object. */
  catalog: number;
  /** Such as `TABLE public orders owner`. */
  text: string;
}

export interface Archive {
  programs: Programs;
  entries: Entry[];
  /** The call of pg_restore for these entries. It can run once. */
  restoreCall(args: string[], wanted: Entry[]): ProgramCall;
  /** The SQL of entries that hold no rows. */
  statements(wanted: Entry[]): Promise<string[]>;
  /** The SQL that would make the database itself, with its settings. */
  creation(): Promise<string[]>;
  /** Reads what pg_restore has left, since a stream may report its failure only at the end. */
  finish(): Promise<void>;
  /** Stops the input. */
  close(): void;
}

export async function openArchive(context: ProgramContext, input: Bytes): Promise<Archive> {
  const source = new Source(input);
  const { programs, entries } = await readContents(context, source).catch((error: unknown) => {
    source.close();
    throw error;
  });
  const call = (args: string[], wanted: Entry[], input: ProgramCall['input']): ProgramCall => ({
    programs,
    name: 'pg_restore',
    args: [...args, '--use-list=wanted.list'],
    files: { 'wanted.list': wanted.map(({ id }) => id).join('\n') },
    input,
  });
  const script = (args: string[], wanted: Entry[]): Promise<string> =>
    runProgram(context, call([...args, '--file=-', '--no-owner', '--no-tablespaces'], wanted, [source.head]));
  return {
    programs,
    entries,
    restoreCall: (args, wanted) => call(args, wanted, source.replay()),
    statements: async (wanted) => split(await script([], wanted)),
    creation: async () => split((await script(['--create'], [])).replace(CONNECT, '')),
    finish: () => source.drain(),
    close: () => source.close(),
  };
}

async function readContents(
  context: ProgramContext,
  source: Source,
): Promise<{ programs: Programs; entries: Entry[] }> {
  for (let size = FIRST_GUESS_BYTES; ; size *= 4) {
    const head = await source.readHead(size);
    if (head.toString('latin1', 0, MAGIC.length) !== MAGIC) throw new Error('This is not an archive of pg_dump.');
    const programs = programsFrom(context, FIRST_READER[head[MINOR_VERSION_AT] ?? 0] ?? 18);
    try {
      const list = await runProgram(context, { programs, name: 'pg_restore', args: ['--list'], input: [head] });
      return { programs, entries: list.split('\n').flatMap(parseEntry) };
    } catch (error) {
      const cutShort = error instanceof ProgramFailure && head.length >= size;
      if (!cutShort || size >= MAX_CONTENTS_BYTES) throw error;
    }
  }
}

function split(script: string): string[] {
  const key = RESTRICT.exec(script)?.[1];
  const sql = key ? script.replace(new RegExp(`^\\\\(un)?restrict ${key}$`, 'gm'), '') : script;
  const standardStrings = /^SET standard_conforming_strings = (\w+);$/m.exec(sql)?.[1] !== 'off';
  return splitStatements(sql, standardStrings).map(({ text }) => text);
}

function parseEntry(line: string): Entry[] {
  const [, id, catalog, text] = LINE.exec(line) ?? [];
  return id && text ? [{ id, catalog: Number(catalog), text }] : [];
}

/** A stream whose head can be read twice. */
class Source {
  readonly #chunks: AsyncIterator<Buffer>;
  #head = Buffer.alloc(0);
  #failure: unknown;

  constructor(input: Bytes) {
    this.#chunks = input[Symbol.asyncIterator]();
  }

  get head(): Buffer {
    return this.#head;
  }

  /** At least `size` bytes, unless the stream is shorter. */
  async readHead(size: number): Promise<Buffer> {
    const parts: Buffer[] = [this.#head];
    for (let length = this.#head.length; length < size; ) {
      const chunk = await this.#next();
      if (!chunk) break;
      parts.push(chunk);
      length += chunk.length;
    }
    this.#head = Buffer.concat(parts);
    return this.#head;
  }

  async *replay(): AsyncGenerator<Buffer> {
    yield this.#head;
    for (let chunk = await this.#next(); chunk; chunk = await this.#next()) yield chunk;
  }

  async drain(): Promise<void> {
    while (await this.#next());
    if (this.#failure) throw this.#failure;
  }

  close(): void {
    this.#chunks.return?.().catch(() => {});
  }

  async #next(): Promise<Buffer | undefined> {
    try {
      const { done, value } = await this.#chunks.next();
      return done ? undefined : value;
    } catch (error) {
      this.#failure = error;
      throw error;
    }
  }
}

type Stage = 'beforeRows' | 'rows' | 'afterRows' | 'views';

const PG_CLASS = 1259;
const VIEW_DATA = 'MATERIALIZED VIEW DATA ';
const ROWS = /^(TABLE DATA|SEQUENCE SET|BLOB|LARGE OBJECT|(ACL|COMMENT) - LARGE OBJECT)/;

/** Only a superuser can make an event trigger. */
export function isCopied({ text }: Entry): boolean {
  return !/^(COMMENT - )?EVENT TRIGGER /.test(text);
}

export function stagesOf(entries: Entry[]): Record<Stage, Entry[]> {
  const stages: Record<Stage, Entry[]> = { beforeRows: [], rows: [], afterRows: [], views: [] };
  for (const entry of entries.filter(isCopied)) {
    // A table in a schema named DATA is listed in the same words as a table's rows.
    const text = entry.catalog === PG_CLASS ? '' : entry.text;
    if (ROWS.test(text)) stages.rows.push(entry);
    else if (text.startsWith(VIEW_DATA)) stages.views.push(entry);
    // Grants come last, since one may take a right from the owner.
    else if (stages.rows.length > 0 || /^(DEFAULT )?ACL /.test(text)) stages.afterRows.push(entry);
    else stages.beforeRows.push(entry);
  }
  return stages;
}

/** The schema and name in an entry of the stage `views`. */
export function viewOf({ text }: Entry): string {
  return text.slice(VIEW_DATA.length, text.lastIndexOf(' '));
}
