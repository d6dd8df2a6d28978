/**
 * Records in the catalog what clients send to a workspace: each command before it runs, and then how it ended. A change
 * stream would lack the writes that match no document there, and that may match many on a tenant.
 */
import { randomUUID } from 'node:crypto';
import { bson, elementsOf } from './bson.js';
import { COMMANDS } from './commands.js';
import { jsonOf, membersOf } from './json.js';
import { type Command, split } from './messages.js';

export const MAX_RECORDED_BYTES = 2 ** 20;
/** An upload to GridFS is many commands, which would fill the catalog and the diff with its file. */
const MAX_RECORDED_CHUNK_BYTES = 2 ** 14;
const NO_SUCH_TRANSACTION = 251;
/** What says how a command is sent, and not what it does. */
export const HOW_SENT =
  /^(\$.*|lsid|txnNumber|stmtIds?|autocommit|startTransaction|(read|write)Concern|api(Version|Strict|DeprecationErrors)|maxTimeMS|comment|commitQuorum|errorsOnly)$/;

export interface CatalogQueries {
  query(text: string, values: unknown[]): Promise<unknown>;
}

/** The `context` of its row in `captured_statements`. */
export interface CommandContext {
  /** When it, or its transaction's commit, was sent, by the catalog's clock. */
  sent: string;
  /** Its transaction has not been asked to commit. */
  open?: boolean;
  /** It was too long, so only its name and collection are recorded. */
  cut?: boolean;
  /** The indexes of its statements that failed. */
  failed?: number[];
  /** Its reply was lost, so it may not have run. */
  unconfirmed?: boolean;
}

/** To be awaited before the client gets the reply's body, which is undefined if it wants none. */
export type Finish = (reply: Buffer | undefined) => Promise<void>;

const CLIENT = 'workspace_id = $1 AND client = $2';
const NOW = "jsonb_build_object('sent', now())";

export function isCaptured(name: string): boolean {
  const need = COMMANDS.get(name)?.need;
  return (
    need === 'write' || (need === 'ddl' && name !== 'validate') || /^(aggregate|(commit|abort)Transaction)$/.test(name)
  );
}

export async function recordCommand(catalog: CatalogQueries, workspaceId: string, command: Command): Promise<Finish> {
  const { name, fields } = command;
  // A transaction may go on through another connection, and a write that is retried has its number again.
  const number = fields.get('txnNumber')?.number;
  const session = number === undefined ? randomUUID() : `${fields.get('lsid')?.value.toString('base64')} ${number}`;
  const change = async (text: string, ...values: unknown[]): Promise<void> =>
    void (await catalog.query(text, [workspaceId, `${workspaceId} ${session}`, ...values]));
  const forget = (): Promise<void> => change(`DELETE FROM captured_statements WHERE ${CLIENT} AND NOT committed`);
  const commit = (): Promise<void> =>
    change(`UPDATE captured_statements SET committed = true, turn = (SELECT nextval('capture_order'))
      WHERE ${CLIENT} AND NOT committed`);

  if (name === 'abortTransaction') return async (reply) => (outcomeOf(reply).ok ? forget() : undefined);
  if (name === 'commitTransaction') {
    await change(`UPDATE captured_statements SET context = context - 'open' || ${NOW} WHERE ${CLIENT}`);
    return async (reply) => {
      const { ok, code } = outcomeOf(reply);
      if (ok) await commit();
      else if (code === NO_SUCH_TRANSACTION) await forget();
    };
  }
  // No step could repeat what mongorestore writes to the buckets of a time series.
  const isToBuckets = command.subject.string?.startsWith('system.buckets.');
  if (isToBuckets || (name === 'aggregate' && !writesOut(command))) return async () => {};

  const open = fields.has('autocommit');
  const isUpload = name === 'insert' && command.subject.string?.endsWith('.chunks');
  const cut = command.message.length > (isUpload ? MAX_RECORDED_CHUNK_BYTES : MAX_RECORDED_BYTES);
  const statement = textOf(command, cut);
  const place = open ? `(SELECT count(*) FROM captured_statements WHERE ${CLIENT})` : '0';
  const store = (committed: boolean, context: Partial<CommandContext>): Promise<void> =>
    change(
      `INSERT INTO captured_statements (workspace_id, client, number, statement, settings, context, connection_id, committed)
       VALUES ($1, $2, ${place}, $3, '{}', $4::jsonb || ${NOW}, 0, $5) ON CONFLICT (client, number) DO UPDATE
       SET context = excluded.context, committed = excluded.committed, turn = excluded.turn WHERE NOT captured_statements.committed`,
      statement,
      JSON.stringify({ ...context, cut }),
      committed,
    );
  await store(false, open ? { open } : {});
  return async (reply) => {
    const { ok, failed, changedNothing } = outcomeOf(reply);
    // Any failure aborts a transaction.
    if (open) return ok && failed.length === 0 ? undefined : forget();
    return ok && !changedNothing ? store(true, { failed }) : forget();
  };
}

function writesOut(command: Command): boolean {
  const last = command.documents('pipeline').at(-1);
  const [stage] = last ? elementsOf(last) : [];
  return !command.fields.get('explain')?.isSet && (stage?.name === '$out' || stage?.name === '$merge');
}

function textOf(command: Command, cut: boolean): string {
  const keeps = (name: string): boolean => (cut ? name === command.name || name === 'nsInfo' : !HOW_SENT.test(name));
  const lists = command.sequences
    .filter(({ name }) => keeps(name))
    .map(({ name, bytes }) => `${JSON.stringify(name)}:[${[...split(bytes)].map((each) => jsonOf(each, true))}]`);
  return `{${[...membersOf(command.body, true, keeps), ...lists]}}`;
}

function outcomeOf(body: Buffer | undefined): {
  ok: boolean;
  code?: number;
  failed: number[];
  changedNothing: boolean;
} {
  const { ok, code, note, writeErrors = [], cursor, nErrors } = body ? bson().deserialize(body) : { ok: 1 };
  const errors = nErrors ? cursor.firstBatch.filter((result: { ok: number }) => !result.ok) : writeErrors;
  return {
    ok: Boolean(ok),
    code,
    failed: errors.map(({ index, idx }: { index?: number; idx?: number }) => index ?? idx),
    // Applications ask for their indexes at each start.
    changedNothing: note === 'all indexes already exist',
  };
}
