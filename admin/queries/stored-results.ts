/** Results over the limits of a reply. They lie in the backup store, encrypted like all that is there. */

import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response';
import { type RawBuilder, sql } from 'kysely';
import { z } from 'zod';
import type { StoredResult } from '../../shared/catalog/tables/apps.js';
import { ApiError } from '../../shared/errors.js';
import { StoreFailure } from '../backup-store/object-store.js';
import { addGarbage, collectGarbage } from '../backup-store/purge.js';
import { openStore } from '../backup-store/store.js';
import type { Bytes } from '../engine/dumps.js';
import { isUuid } from '../http/fields.js';
import { originOf } from '../http/origin.js';
import { type ProjectRequest, route } from '../http/route.js';
import type { Sweep } from '../jobs/job.js';
import type { Services } from '../services.js';

const MAX_PER_PROJECT = 1000;
const RESERVED_AHEAD_BYTES = 16 * 2 ** 20;
const IN_AN_HOUR = sql<Date>`now() + interval '1 hour'`;

export type Stored = Pick<StoredResult, 'id' | 'size_bytes' | 'expires_at'>;

export interface ResultLink {
  result_url: string;
  result_size_bytes: number;
  result_expires_at: string;
}

const folderOf = (id: string): string => `results/${id}`;
const keyOf = (id: string): string => `${folderOf(id)}/rows.ndjson`;

/** If it fails, nothing is kept. */
export async function storeResult({ services, project, caller }: ProjectRequest, content: Bytes): Promise<Stored> {
  const { catalog } = services;
  const store = await openStore(services);
  const { id } = await catalog
    .insertInto('stored_results')
    .values({ project_id: project.id, actor: caller.actor, ...store.place, expires_at: IN_AN_HOUR })
    .returning('id')
    .executeTakeFirstOrThrow();
  let [size_bytes, reserved] = [0, 0];
  async function* withinRoom(): AsyncGenerator<Buffer> {
    for await (const chunk of content) {
      size_bytes += chunk.length;
      if (size_bytes > reserved) reserved = await reserve(services, project.id, id, size_bytes);
      yield chunk;
    }
  }
  try {
    await store.write(keyOf(id), withinRoom());
    const result = catalog
      .updateTable('stored_results')
      .set({ size_bytes, expires_at: IN_AN_HOUR })
      .where('id', '=', id);
    return await result.returning(['id', 'size_bytes', 'expires_at']).executeTakeFirstOrThrow();
  } catch (error) {
    await discardResult(services, id).catch(() => {});
    throw shown(services, error);
  }
}

/** Takes room for at least `needed` bytes, so that results written at once cannot pass the limit together. */
function reserve({ catalog, config }: Services, projectId: string, id: string, needed: number): Promise<number> {
  return catalog.transaction().execute(async (transaction) => {
    await sql`SELECT pg_advisory_xact_lock(hashtext('stored results'), hashtext(${projectId}))`.execute(transaction);
    const others = await transaction
      .selectFrom('stored_results')
      .select(sql<number>`coalesce(sum(size_bytes), 0)::bigint`.as('bytes'))
      .select(sql<number>`count(*)`.as('count'))
      .where('project_id', '=', projectId)
      .where('id', '<>', id)
      .where('expires_at', '>', sql<Date>`now()`)
      .executeTakeFirstOrThrow();
    const room = config.storedResultsMb * 2 ** 20 - others.bytes;
    if (needed > room || others.count >= MAX_PER_PROJECT) {
      throw new ApiError(
        'forbidden',
        `A project may store ${MAX_PER_PROJECT} results, of ${config.storedResultsMb} MB in all, and this one does not fit. Select less, delete earlier ones, or wait until they expire.`,
        { reason: 'stored_results_full', limit_mb: config.storedResultsMb },
      );
    }
    const size_bytes = Math.min(needed + RESERVED_AHEAD_BYTES, room);
    await transaction
      .updateTable('stored_results')
      .set({ size_bytes, expires_at: IN_AN_HOUR })
      .where('id', '=', id)
      .execute();
    return size_bytes;
  });
}

function shown({ log }: Services, error: unknown): unknown {
  if (!(error instanceof StoreFailure)) return error;
  log.warn({ err: error }, 'the backup store failed on a large result');
  return new ApiError('unavailable', `Large results are kept in the backup store. ${error.message}`);
}

export function describeResult(request: ProjectRequest, { id, size_bytes, expires_at }: Stored): ResultLink {
  return {
    result_url: `${originOf(request)}projects/${request.project.id}/results/${id}`,
    result_size_bytes: size_bytes,
    result_expires_at: expires_at.toISOString(),
  };
}

export function discardResult(services: Services, id: string): Promise<void> {
  return discardResults(services, sql`id = ${id}`);
}

async function discardResults(services: Services, which: RawBuilder<boolean>): Promise<void> {
  const discarded = await services.catalog.transaction().execute(async (transaction) => {
    const results = await transaction.deleteFrom('stored_results').where(which).returningAll().execute();
    for (const result of results)
      await addGarbage(transaction, { ...result, owner_id: result.id, folder: folderOf(result.id) });
    return results;
  });
  for (const { id } of discarded) await collectGarbage(services, id);
}

export const expireResults: Sweep = {
  name: 'queries.expire-results',
  everyMs: 60_000,
  run: (services) => discardResults(services, sql`expires_at <= now()`),
};

async function requireResult({
  services,
  project,
  caller,
  params,
}: ProjectRequest<unknown, unknown, 'result_id'>): Promise<StoredResult> {
  const own = services.catalog
    .selectFrom('stored_results')
    .selectAll()
    .where((eb) => eb.and({ id: params.result_id, project_id: project.id, actor: caller.actor }))
    .where('expires_at', '>', sql<Date>`now()`);
  const result = isUuid(params.result_id) && (await own.executeTakeFirst());
  if (result) return result;
  throw new ApiError('not_found', 'This credential has no such result; results last an hour, so run the query again.');
}

const readResult = route({
  method: 'get',
  path: '/projects/{id}/results/{result_id}',
  summary: "Download a query's result_url as NDJSON, with the credential that ran the query",
  reach: 'any',
  async handle(request) {
    const { services, http } = request;
    const result = await requireResult(request);
    const headers = { 'Content-Type': 'application/x-ndjson', 'Content-Length': String(result.size_bytes) };
    if (http.req.method === 'HEAD') return http.body(null, 200, headers);
    const outgoing = http.env.outgoing as ServerResponse;
    try {
      const chunks = Readable.from((await openStore(services, result)).read(keyOf(result.id)), { objectMode: false });
      await once(chunks, 'readable');
      await pipeline(chunks, outgoing.writeHead(200, headers));
    } catch (error) {
      // Once it has begun, the download ends short of its Content-Length, which every client reports.
      const failure = shown(services, error);
      if (!outgoing.headersSent) throw failure;
    }
    return RESPONSE_ALREADY_SENT;
  },
});

const deleteResult = route({
  method: 'delete',
  path: '/projects/{id}/results/{result_id}',
  summary: 'Delete a stored result before it expires, with the credential that ran the query',
  role: 'read',
  reach: 'any',
  reply: z.object({}),
  async handle(request) {
    await discardResult(request.services, (await requireResult(request)).id).catch((error: unknown) => {
      throw shown(request.services, error);
    });
    return {};
  },
});

export const resultRoutes = [readResult, deleteResult];
