import type { Document } from 'bson';
import { type Fields, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { jsonOf, membersOf } from '../../../../shared/engines/mongodb/json.js';
import { documentsOf } from '../../../../shared/engines/mongodb/messages.js';
import { RawJson } from '../../../../shared/raw-json.js';
import type { ByteBudget, QueryReply, ResultShape, RowSink } from '../../../engine/queries.js';
import { ResultLimits } from '../../../queries/result-limits.js';
import { LISTS, outlineOf, portable } from '../language/outline.js';
import { decode, print, type Statement } from '../language/script.js';
import type { Session } from './session.js';

/** What a reply says of the server, and not of the command. */
const ABOUT_SERVER = /^(\$.*|operationTime|opTime|electionId)$/;

/** Of a cursor. The server also cuts a batch at 16 MiB. */
const BATCH_DOCUMENTS = 10_000;

/** One statement's result. With a sink, nothing is cut. */
class Documents extends ResultLimits {
  readonly #texts: string[] = [];

  constructor(
    private readonly most: number,
    room: ByteBudget,
    readonly sink?: RowSink,
  ) {
    super(sink ? Number.POSITIVE_INFINITY : most, room);
  }

  /** How many to ask for next: one more than the limit shows that there are more. */
  get wanted(): number {
    return this.sink ? BATCH_DOCUMENTS : Math.min(BATCH_DOCUMENTS, this.most + 1 - this.rowsRead);
  }

  /** Whether there is room for more. */
  add(json: string): boolean {
    this.countRow();
    if (this.sink) this.sink.add(json);
    else if (this.charge(Buffer.byteLength(json) + 1)) this.#texts.push(json);
    return !this.cutBy;
  }

  async reply(written: number | undefined): Promise<QueryReply> {
    const documents = (await this.sink?.finish()) ?? new RawJson(`[${this.#texts.join(',')}]`);
    const result = { documents, row_count: written ?? (this.sink ? this.rowsRead : this.#texts.length) };
    return { result, truncated: this.cutBy !== undefined, truncated_by: this.cutBy, max_rows_limit: this.most };
  }
}

/** Runs a caller's statements, each of which commits by itself. The result is the last one's. */
export async function runAndCut(session: Session, statements: Statement[], shape: ResultShape): Promise<QueryReply> {
  for (const statement of statements.slice(0, -1)) await run(session, statement, new Documents(0, { left: 0 }));
  const { max_rows_per_query: most } = session.settings;
  const documents = new Documents(most, shape.budget, shape.overflow?.(most));
  try {
    return await documents.reply(await run(session, statements.at(-1) as Statement, documents));
  } catch (error) {
    documents.discard();
    throw error;
  }
}

/** Resolves to how many documents it wrote, if it is an insert, an update or a delete. */
async function run(session: Session, statement: Statement, documents: Documents): Promise<number | undefined> {
  let written: number | undefined;
  for (const command of commandsToSend(statement, session.database)) {
    const { name } = outlineOf(command);
    const reply = await session.command(name === 'find' ? { ...command, batchSize: documents.wanted } : command);
    const fields = fieldsOf(reply);
    if (name in LISTS) written = (written ?? 0) + (fields.get('n')?.number ?? 0);
    const cursor = fields.get('cursor')?.document;
    if (statement.show) {
      const shown = statement.show(decode(reply));
      if (shown) documents.add(print(shown, false));
    } else if (cursor) await readCursor(session, fieldsOf(cursor), documents);
    else documents.add(`{${membersOf(reply, false, (field) => !ABOUT_SERVER.test(field))}}`);
  }
  return written;
}

/** A session adds the database's name to a rename, which a command may have given already. */
export function commandsToSend(
  { commands, asCommand }: { commands: Document[]; asCommand?: boolean },
  database: string,
): Document[] {
  return commands.map((command) =>
    asCommand && 'renameCollection' in command ? portable(command, database) : command,
  );
}

async function readCursor(session: Session, first: Fields, documents: Documents): Promise<void> {
  for (let cursor = first; ; ) {
    for (const document of documentsOf(cursor.get('firstBatch') ?? cursor.get('nextBatch'))) {
      if (!documents.add(jsonOf(document))) break;
      if (documents.sink?.backlog) await documents.sink.backlog;
    }
    const id = cursor.get('id')?.value.readBigInt64LE();
    if (!id) return;
    const collection = cursor.get('ns')?.string?.replace(/^[^.]*\./, '');
    if (documents.cutBy) return void (await session.command({ killCursors: collection, cursors: [id] }));
    const reply = await session.command({ getMore: id, collection, batchSize: documents.wanted });
    cursor = fieldsOf(fieldsOf(reply).get('cursor')?.document ?? reply);
  }
}
