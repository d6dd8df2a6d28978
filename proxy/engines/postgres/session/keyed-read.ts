import { HEADER_BYTES, lengthAt } from '../../../../shared/engines/postgres/message-reader.js';
import type { Incoming } from '../client/incoming.js';
import type { KeyedRead } from '../pool/client.js';
import { templateOf } from '../state/auto-prepare.js';
import * as frontend from '../wire/frontend-messages.js';
import { AutoPreparedRun } from './auto-prepared-run.js';
import type { StatementPolicy } from './statement-policy.js';

const { FRONTEND } = frontend;
const EXECUTE = frontend.execute('');
const DESCRIBE_AND_EXECUTE = Buffer.concat([frontend.describe(frontend.TARGET.portal, ''), EXECUTE]);

/** The read that starts at the current message of `input`, if that is worth a batch and safe in one. */
export function keyedRead(policy: StatementPolicy, input: Incoming): KeyedRead | undefined {
  const { pool, guard, state } = policy;
  const { definition, bytes, start, end } = input;
  if (!definition?.sql.inert || policy.rowLimit) return undefined;
  const { sql } = definition;
  const isQuery = input.type === FRONTEND.query;
  const now = performance.now();
  if (!pool.gathers(now) || (!isQuery && (bytes[start + HEADER_BYTES] !== 0 || !AutoPreparedRun.fits(input))))
    return undefined;
  const template = isQuery ? templateOf(sql) : undefined;
  const prepared = isQuery ? template?.definition : definition;
  const candidate = prepared && pool.schema.autoPrepared.known(prepared);
  if (!candidate?.brief || candidate.genericUnder !== state.settings.meaningKey) return undefined;
  if (candidate.wantsExamination(now) || guard.refuse(pool.route, sql)) return undefined;
  // The reads of a batch share a transaction, so not even a setting for that long may come of one.
  if (!pool.schema.vouches(now) || pool.schema.current?.tracesOf(sql) !== 'nothing') return undefined;
  const messages = template
    ? Buffer.concat([frontend.bindIntegers(candidate.name, template.keys), DESCRIBE_AND_EXECUTE])
    : rebound(candidate.name, bytes, end);
  return messages && { sql, candidate, settings: state.settings, isQuery, messages };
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
