/** Reads the table of contents at the head of a pg_dump archive that arrives as a stream, to restore a part of it. */
import {
  type Bytes,
  type ProgramCall,
  type ProgramContext,
  ProgramFailure,
  programsFrom,
  runProgram,
} from './client-program.js';
import type { Programs } from './programs.js';

const MAGIC = 'PGDMP';
const MINOR_VERSION_AT = 6;
/** The first PostgreSQL that reads each minor version of the archive format. */
const FIRST_READER: Record<number, number> = { 14: 15, 15: 16, 16: 17 };
const FIRST_GUESS_BYTES = 1 << 20;
const MAX_CONTENTS_BYTES = 256 << 20;

const EMPTY_SEARCH_PATH = "SELECT pg_catalog.set_config('search_path', '', false);";
const USUAL_SEARCH_PATH = 'SET search_path = public;'.padEnd(EMPTY_SEARCH_PATH.length);

type Wanted = (entry: string, index: number) => boolean;

export interface Archive {
  programs: Programs;
  /** One line of `pg_restore --list` for each, without its numbers: `TABLE public orders owner`. */
  entries: string[];
  /** The call of pg_restore for the wanted entries. It can run once. */
  restoreCall(args: string[], wanted: Wanted): ProgramCall;
  /** A call that can run before that one, for entries that hold no rows. */
  definitionsCall(args: string[], wanted: Wanted): ProgramCall;
  /** True if a definition holds this text. Rows near the start may make it true too. */
  mentions(text: string): boolean;
  /**
   * pg_dump empties the search path to protect a restoring superuser. For a restore as the owner this puts it back:
   * a function behind a CHECK, an index or a generated column must find the names that it found before.
   */
  useUsualSearchPath(): void;
  /** Reads what pg_restore has left, since a stream may report its failure only at the end. */
  finish(): Promise<void>;
  /** Stops the input. */
  close(): void;
}

export async function openArchive(context: ProgramContext, input: Bytes): Promise<Archive> {
  const source = new Source(input);
  const { programs, lines } = await readContents(context, source).catch((error: unknown) => {
    source.close();
    throw error;
  });
  const entryOf = (line: string): string => line.replace(/^\d+; \d+ \d+ /, '');
  const call = (args: string[], wanted: Wanted, input: ProgramCall['input']): ProgramCall => ({
    programs,
    name: 'pg_restore',
    args: [...args, '--use-list=wanted.list'],
    files: { 'wanted.list': lines.filter((line, index) => wanted(entryOf(line), index)).join('\n') },
    input,
  });
  return {
    programs,
    entries: lines.map(entryOf),
    restoreCall: (args, wanted) => call(args, wanted, source.replay()),
    definitionsCall: (args, wanted) => call(args, wanted, [source.head]),
    mentions: (text) => source.head.includes(text),
    useUsualSearchPath: () => source.replaceInHead(EMPTY_SEARCH_PATH, USUAL_SEARCH_PATH),
    finish: () => source.drain(),
    close: () => source.close(),
  };
}

async function readContents(context: ProgramContext, source: Source): Promise<{ programs: Programs; lines: string[] }> {
  for (let size = FIRST_GUESS_BYTES; ; size *= 4) {
    const head = await source.readHead(size);
    if (head.toString('latin1', 0, MAGIC.length) !== MAGIC) throw new Error('This is not an archive of pg_dump.');
    const programs = programsFrom(context, FIRST_READER[head[MINOR_VERSION_AT] ?? 0] ?? 18);
    try {
      const list = await runProgram(context, { programs, name: 'pg_restore', args: ['--list'], input: [head] });
      return { programs, lines: list.split('\n').filter((line) => /^\d+;/.test(line)) };
    } catch (error) {
      const cutShort = error instanceof ProgramFailure && head.length >= size;
      if (!cutShort || size >= MAX_CONTENTS_BYTES) throw error;
    }
  }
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

  replaceInHead(text: string, ofSameLength: string): void {
    const at = this.#head.indexOf(text);
    if (at >= 0) this.#head.write(ofSameLength, at);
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
