import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { ApiError } from '../../shared/errors.js';
import { hmac } from '../../shared/secrets/tokens.js';
import type { Sweep } from '../jobs/job.js';
import type { OpenRequest, ProjectRequest } from './route.js';

const MAX_KEY_LENGTH = 255;
const HEARTBEAT_MS = 3_000;
const WAIT_FOR_FIRST_MS = 30_000;
const POLL_MS = 100;

type Request = Pick<OpenRequest, 'services' | 'http' | 'bodyText'> &
  Partial<Pick<ProjectRequest, 'caller' | 'project'>>;

interface Claim {
  /** Stands for the caller and their key. */
  id: string;
  /** Stands for what they asked, and with which role. */
  fingerprint: string;
  request_id: string;
}

interface StoredReply {
  status: number;
  text: string;
}

/** Runs `handle` once for each Idempotency-Key and repeats its reply after that. A failure is not kept. */
export async function idempotently(request: Request, handle: () => Promise<Response>): Promise<Response> {
  const key = request.http.req.header('idempotency-key');
  if (key === undefined) return handle();
  if (!key || key.length > MAX_KEY_LENGTH) {
    throw new ApiError('bad_request', `Idempotency-Key must be 1 to ${MAX_KEY_LENGTH} characters; a UUID will do.`);
  }
  const claim = claimFor(request, key);
  const { catalog, vault } = request.services;
  for (const deadline = Date.now() + WAIT_FOR_FIRST_MS; Date.now() < deadline; await sleep(POLL_MS)) {
    const insert = catalog.insertInto('idempotent_requests').values(claim).returning('id');
    if (await insert.onConflict((conflict) => conflict.doNothing()).executeTakeFirst()) {
      return runFirst(request, claim, handle);
    }
    const encrypted = await replyOfFirst(catalog, claim);
    if (!encrypted) continue;
    const { status, text }: StoredReply = JSON.parse(vault.decrypt(encrypted));
    return new Response(text, {
      status,
      headers: { 'Content-Type': 'application/json', 'Idempotent-Replayed': 'true' },
    });
  }
  const message = 'The first request with this Idempotency-Key is still running; ask again shortly.';
  throw new ApiError('conflict', message, { reason: 'request_in_progress' }, { 'Retry-After': '1' });
}

function claimFor({ services, http, bodyText, caller, project }: Request, key: string): Claim {
  // Keyed, because a body may hold a password.
  const secret = services.vault.deriveKey('idempotency');
  const digest = (...parts: unknown[]): string => hmac(secret, JSON.stringify(parts)).toString('hex');
  const path = http.req.path.replace(/^\/v1(?=\/)/, '');
  const fingerprint = digest(project?.id, caller?.grant.role, path, http.req.query(), canonical(bodyText));
  // Strangers cannot be told apart, so a reply goes only to one who knows the whole request.
  const who = caller?.actor ?? http.req.header('authorization') ?? http.req.header('x-api-key') ?? fingerprint;
  return { id: digest(who, key), fingerprint, request_id: http.get('requestId') };
}

/** The same JSON with other spacing or another order of fields is the same request. */
function canonical(bodyText: string): string {
  const byName = ([a]: [string, unknown], [b]: [string, unknown]): number => (a < b ? -1 : 1);
  const sortFields = (_: string, value: unknown): unknown =>
    value && typeof value === 'object' && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).sort(byName))
      : value;
  // Parsing would round long numbers, and so hide a difference between them.
  return JSON.stringify([JSON.parse(bodyText.trim() || '{}', sortFields), bodyText.match(/[\d.]{16,}/g)?.sort()]);
}

async function runFirst({ services }: Request, claim: Claim, handle: () => Promise<Response>): Promise<Response> {
  const { catalog, vault, log } = services;
  const update = catalog.updateTable('idempotent_requests').where((eb) => eb.and(claim));
  const warn = (error: unknown): void => log.warn({ err: error }, 'an idempotency key was not updated');
  const heartbeat = setInterval(() => update.set({ heartbeat_at: sql`now()` }).execute().catch(warn), HEARTBEAT_MS);
  try {
    const response = await handle();
    if (response.ok) {
      const reply: StoredReply = { status: response.status, text: await response.clone().text() };
      await update
        .set({ sealed_reply: vault.encrypt(JSON.stringify(reply)) })
        .execute()
        .catch(warn);
    } else await release(catalog, claim).catch(warn);
    return response;
  } catch (error) {
    await release(catalog, claim).catch(warn);
    throw error;
  } finally {
    clearInterval(heartbeat);
  }
}

async function release(catalog: Catalog, { id, request_id }: Claim): Promise<void> {
  const claims = catalog.deleteFrom('idempotent_requests').where('sealed_reply', 'is', null);
  await claims.where((eb) => eb.and({ id, request_id })).execute();
}

/** Undefined while there is reason to try again. */
async function replyOfFirst(catalog: Catalog, claim: Claim): Promise<string | undefined> {
  const first = await catalog
    .selectFrom('idempotent_requests')
    .selectAll()
    .select(sql<boolean>`heartbeat_at < now() - interval '20 seconds'`.as('abandoned'))
    .where('id', '=', claim.id)
    .executeTakeFirst();
  if (first && first.fingerprint !== claim.fingerprint) {
    const message = 'This Idempotency-Key was used for a different request; send a new key.';
    throw new ApiError('conflict', message, { reason: 'idempotency_key_reused' });
  }
  if (first?.sealed_reply || !first?.abandoned) return first?.sealed_reply ?? undefined;
  // Its node died. A change commits with its audit event, so the trail tells how far it came.
  const events = catalog.selectFrom('audit_events').select('event').where('created_at', '>=', first.created_at);
  const done = await events.where('request_id', '=', first.request_id).executeTakeFirst();
  if (done) {
    const message = `The first request with this Idempotency-Key took effect (${done.event}), but its reply was lost; look the result up.`;
    throw new ApiError('conflict', message, { reason: 'reply_lost' });
  }
  await release(catalog, first);
  return undefined;
}

export const forgetIdempotencyKeys: Sweep = {
  name: 'http.forget-idempotency-keys',
  everyMs: 60_000,
  async run({ catalog }): Promise<void> {
    const dayAgo = sql<Date>`now() - interval '24 hours'`;
    await catalog.deleteFrom('idempotent_requests').where('created_at', '<', dayAgo).execute();
  },
};
