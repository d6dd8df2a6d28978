import { HEADER_BYTES, lengthAt } from '../../../../shared/engines/postgres/message-reader.js';
import type { Incoming } from '../client/incoming.js';
import { bindParameters, FRONTEND } from '../wire/frontend-messages.js';
import type { Signal } from './expressions.js';

const LONE_SIGNAL = /^\s*select\s+(?:pg_catalog\.)?pg_(cancel|terminate)_backend\(\s*(\d{1,10}|\$1)\s*\)\s*;?\s*$/i;

/** What the current message asks for, if it is such a call and nothing else, and is sure to be run. */
export function loneSignal({ type, definition, bytes, end }: Incoming): Signal | undefined {
  const [, kind, argument] = LONE_SIGNAL.exec(definition?.sql.text ?? '') ?? [];
  if (!kind) return undefined;
  const values = type === FRONTEND.query ? [] : boundAndRun(bytes, end);
  const pid = Number(argument === '$1' ? values?.[0]?.toString('latin1') : argument);
  return values && pid ? { type: kind.toLowerCase() as Signal['type'], pid } : undefined;
}

/** The parameters, if a Bind of the unnamed statement is at `from` and its Execute has arrived too. */
function boundAndRun(bytes: Buffer, from: number): (Buffer | null)[] | undefined {
  const names = from + HEADER_BYTES;
  if (bytes[from] !== FRONTEND.bind || bytes[names] !== 0 || bytes[names + 1] !== 0) return undefined;
  const end = from + lengthAt(bytes, from);
  const next = bytes[end] === FRONTEND.describe ? end + lengthAt(bytes, end) : end;
  return bytes[next] === FRONTEND.execute ? bindParameters(bytes.subarray(names + 2, end)) : undefined;
}
