import { HEADER_BYTES, lengthAt } from '../../../../shared/engines/postgres/message-reader.js';
import type { Outbox } from '../../../sockets/outbox.js';
import type { Incoming } from '../client/incoming.js';
import type { Sql } from '../sql/sql.js';
import { type Candidate, templateOf } from '../state/auto-prepare.js';
import type { ClientStatements } from '../state/client-statements.js';
import { parseComplete } from '../wire/backend-messages.js';
import * as frontend from '../wire/frontend-messages.js';
import { Shortcut } from './auto-prepared-run.js';
import type { Screening } from './statement-policy.js';

const { FRONTEND } = frontend;
const EXECUTE = frontend.execute('');
const DESCRIBE_AND_EXECUTE = Buffer.concat([frontend.describe(frontend.TARGET.portal, ''), EXECUTE]);

/** A client's read by key, as the messages that run it in a convoy. */
export class KeyedRead {
  constructor(
    readonly sql: Sql,
    readonly candidate: Candidate,
    readonly messages: Buffer,
    private readonly isQuery: boolean,
  ) {}

  /** Takes the client's messages off `input`, and answers all but their Sync by the replies in `bytes[start, end)`. */
  complete(
    input: Incoming,
    statements: ClientStatements,
    output: Outbox,
    bytes: Buffer,
    start: number,
    end: number,
  ): void {
    statements.setUnnamed(this.isQuery ? undefined : this.candidate.definition);
    input.consume();
    if (this.isQuery) {
      output.add(bytes, start + HEADER_BYTES, end);
      return;
    }
    while (input.type !== FRONTEND.sync && input.next()) input.consume();
    output.add(parseComplete);
    output.add(bytes, start, end);
  }
}

/** The read that starts at the current message of `input`, if that is worth a convoy and safe in one. */
export function keyedRead(screening: Screening, input: Incoming): KeyedRead | undefined {
  const { pool, guard, state } = screening;
  const { definition, bytes, start, end } = input;
  if (!definition?.sql.inert || screening.rowLimit) return undefined;
  const { sql } = definition;
  const isQuery = input.type === FRONTEND.query;
  const now = performance.now();
  if (!pool.gathers(now) || (!isQuery && (bytes[start + HEADER_BYTES] !== 0 || !Shortcut.fits(input))))
    return undefined;
  const template = isQuery ? templateOf(sql) : undefined;
  const prepared = isQuery ? template?.definition : definition;
  const candidate = prepared && pool.schema.autoPrepared.known(prepared);
  if (!candidate?.brief || candidate.genericUnder !== state.settings.meaningKey) return undefined;
  if (candidate.wantsExamination(now) || guard.refuse(pool.route, sql)) return undefined;
  // The reads of a convoy share a transaction, so not even a setting for that long may come of one.
  if (!pool.schema.vouches(now) || pool.schema.current?.tracesOf(sql) !== 'nothing') return undefined;
  const messages = template
    ? Buffer.concat([frontend.bindIntegers(candidate.name, template.keys), DESCRIBE_AND_EXECUTE])
    : rebound(candidate.name, bytes, end);
  return messages && new KeyedRead(sql, candidate, messages, isQuery);
}

/** The Bind at `at` for `statement`, and what follows it up to the Sync, if that runs the unnamed portal to its end. */
function rebound(statement: string, bytes: Buffer, at: number): Buffer | undefined {
  const bindEnd = at + lengthAt(bytes, at);
  const run = bytes[bindEnd] === FRONTEND.describe ? DESCRIBE_AND_EXECUTE : EXECUTE;
  for (let index = 0; index < run.length; index++) if (bytes[bindEnd + index] !== run[index]) return undefined;
  const messages = frontend.rebind(statement, bytes, at, bindEnd + run.length);
  messages.writeInt32BE(messages.length - run.length - 1, 1);
  return messages;
}
