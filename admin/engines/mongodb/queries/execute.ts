import type { Document } from 'bson';
import { type Fields, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { jsonOf, membersOf } from '../../../../shared/engines/mongodb/json.js';
import { documentsOf } from '../../../../shared/engines/mongodb/messages.js';
import { RawJson } from '../../../../shared/raw-json.js';
import type { QueryReply, ResultShape } from '../../../engine/queries.js';
import { ResultLimits } from '../../../queries/result-limits.js';
import { LISTS, outlineOf, portable } from '../language/outline.js';
import { decode, print, type Statement } from '../language/script.js';
import type { Session } from './session.js';

/** What a reply says of the server, and not of the command. */
const ABOUT_SERVER = /^(\$.*|operationTime|opTime|electionId)$/;

class Documents extends ResultLimits {
  readonly texts: string[] = [];

  /** Whether there is room for more. */
  add(text: () => string): boolean {
    this.countRow();
    const made = this.cutBy ? '' : text();
    if (this.charge(Buffer.byteLength(made) + 1)) this.texts.push(made);
    return !this.cutBy;
  }
}

/** Runs a caller's statements, each of which commits by itself. The result is the last one's. */
export async function runAndCut(
  session: Session,
  statements: Statement[],
  { budget }: ResultShape,
): Promise<QueryReply> {
  const { max_rows_per_query: most } = session.settings;
  let documents = new Documents(most, budget);
  let written: number | undefined;
  try {
    for (const statement of statements) {
      documents.discard();
      [documents, written] = [new Documents(most, budget), undefined];
      for (const command of commandsToSend(statement, session.database)) {
        const { name } = outlineOf(command);
        const reply = await session.command(name === 'find' ? { ...command, batchSize: most + 1 } : command);
        const fields = fieldsOf(reply);
        if (name in LISTS) written = (written ?? 0) + (fields.get('n')?.number ?? 0);
        const cursor = fields.get('cursor')?.document;
        if (statement.show) {
          const shown = statement.show(decode(reply));
          if (shown) documents.add(() => print(shown, false));
        } else if (cursor) await readCursor(session, fieldsOf(cursor), documents, most);
        else documents.add(() => `{${membersOf(reply, false, (field) => !ABOUT_SERVER.test(field))}}`);
      }
    }
  } catch (error) {
    documents.discard();
    throw error;
  }
  const { texts, cutBy } = documents;
  const result = { documents: new RawJson(`[${texts.join(',')}]`), row_count: written ?? texts.length };
  return { result, truncated: cutBy !== undefined, truncated_by: cutBy, max_rows_limit: most };
}

/** A session adds the database's name to a rename, which a command may have given already. */
export function commandsToSend({ commands, asCommand }: Statement, database: string): Document[] {
  return commands.map((command) =>
    asCommand && 'renameCollection' in command ? portable(command, database) : command,
  );
}

async function readCursor(session: Session, first: Fields, documents: Documents, most: number): Promise<void> {
  for (let cursor = first; ; ) {
    for (const document of documentsOf(cursor.get('firstBatch') ?? cursor.get('nextBatch'))) {
      if (!documents.add(() => jsonOf(document))) break;
    }
    const id = cursor.get('id')?.value.readBigInt64LE();
    if (!id) return;
    const collection = cursor.get('ns')?.string?.replace(/^[^.]*\./, '');
    if (documents.cutBy) return void (await session.command({ killCursors: collection, cursors: [id] }));
    const reply = await session.command({ getMore: id, collection, batchSize: most + 1 - documents.rowsRead });
    cursor = fieldsOf(fieldsOf(reply).get('cursor')?.document ?? reply);
  }
}
