import { stringifyMembers } from '../../shared/raw-json.js';
import type { ByteBudget } from '../engine/queries.js';
import type { Services } from '../services.js';

/** A 200 reply, in the API's envelope, whose fields hold `RawJson`. */
export function rawReply(fields: object, more: object = {}): Response {
  const text = `{"success":true,"http_status":200,"code":"ok"${stringifyMembers(fields)}${stringifyMembers(more)}}`;
  return new Response(text, { headers: { 'Content-Type': 'application/json' } });
}

export function newBudget({ config }: Services, bytes = config.maxResultMb * 1024 * 1024): ByteBudget {
  return { left: bytes };
}
