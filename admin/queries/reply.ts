import { stringifyMembers } from '../../shared/raw-json.js';
import { sqlFailure } from '../engines/postgres/queries/failures.js';

/** A 200 reply, in the API's envelope, whose fields hold `RawJson`. */
export function rawReply(fields: object, more: object = {}): Response {
  const text = `{"success":true,"http_status":200,"code":"ok"${stringifyMembers(fields)}${stringifyMembers(more)}}`;
  return new Response(text, { headers: { 'Content-Type': 'application/json' } });
}

/** The same, once `work` is done. Errors about the SQL or its database become the API's failures. */
export async function sqlReply(work: Promise<object>): Promise<Response> {
  try {
    return rawReply(await work);
  } catch (error) {
    throw sqlFailure(error) ?? error;
  }
}
