import { HEADER_BYTES } from '../../../../shared/engines/postgres/message-reader.js';
import type { Outbox } from '../../../sockets/outbox.js';
import type { Incoming } from '../client/incoming.js';
import { readyForQuery, TRANSACTION } from '../wire/backend-messages.js';
import { cstring, message } from '../wire/encode.js';
import { describe, execute, FRONTEND, sync, TARGET } from '../wire/frontend-messages.js';
import type { Requests } from './requests.js';

const PLAIN_BEGIN = /^begin;?$/i;
const OPENED = Buffer.concat([message('C', cstring('BEGIN')), readyForQuery(TRANSACTION.open)]);
const PARSED_AND_OPENED = Buffer.concat([message('1'), message('2'), message('n'), OPENED]);
/** What libpq sends behind the Parse of a statement without parameters. */
const RUN = Buffer.concat([
  message('B', Buffer.of(0, 0, 0, 0, 0, 0, 0, 1, 0, 0)),
  describe(TARGET.portal, ''),
  execute(''),
  sync,
]);

/**
 * Answers a plain BEGIN at the start of `input` as PostgreSQL will, which saves a round trip to the backend. The caller
 * then owes the backend that BEGIN.
 */
export function acknowledgeBegin(input: Incoming, { statements }: Requests, output: Outbox): boolean {
  const { definition, type, bytes, start, end } = input;
  if (!definition || !PLAIN_BEGIN.test(definition.sql.text)) return false;
  const { sql, body } = definition;
  if (type === FRONTEND.query) {
    statements.setUnnamed(undefined);
    output.add(OPENED);
    input.consume();
  } else {
    const isUnnamed = bytes[start + HEADER_BYTES] === 0 && body === `${sql.text}\0\0\0`;
    if (!isUnnamed || !RUN.equals(bytes.subarray(end, end + RUN.length))) return false;
    statements.setUnnamed(definition);
    output.add(PARSED_AND_OPENED);
    do input.consume();
    while (input.type !== FRONTEND.sync && input.next());
  }
  input.unmark();
  return true;
}
