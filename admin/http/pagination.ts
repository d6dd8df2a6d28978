import { type SelectQueryBuilder, sql } from 'kysely';
import { z } from 'zod';
import { isBadValue } from '../../shared/catalog/errors.js';
import { ApiError } from '../../shared/errors.js';

const MAX_PAGE = 1000;

export const pageQuery = z.object({
  limit: z.coerce.number().int().min(1).max(MAX_PAGE).default(MAX_PAGE),
  cursor: z.string().max(1000).optional(),
});

/** The fields that stand beside every list. */
export const pageReply = z.object({
  count: z.number(),
  pagination: z.object({ cursor: z.string().nullable(), has_more: z.boolean() }),
});

export interface Page<Row> {
  rows: Row[];
  /** Spread this into the reply. */
  page: z.infer<typeof pageReply>;
}

/** One page of `query`, ordered by `columns`, which together must be unique and never null. */
export async function paginate<DB, Table extends keyof DB, Row>(
  query: SelectQueryBuilder<DB, Table, Row>,
  { limit, cursor }: z.infer<typeof pageQuery>,
  columns: string[],
  direction: 'asc' | 'desc' = 'asc',
): Promise<Page<Row>> {
  const keys = columns.map((column) => sql.ref(column));
  let paged = query.select(sql`ARRAY[${sql.join(keys.map((key) => sql`${key}::text`))}]`.as('page_key'));
  for (const key of keys) paged = paged.orderBy(key, direction);
  if (cursor) {
    const after = sql.join(decodeCursor(cursor, keys.length));
    paged = paged.where(sql<boolean>`(${sql.join(keys)}) ${sql.raw(direction === 'asc' ? '>' : '<')} (${after})`);
  }
  const found = (await paged
    .limit(limit + 1)
    .execute()
    .catch((error: unknown) => {
      throw cursor && isBadValue(error) ? badCursor() : error;
    })) as (Row & { page_key?: string[] })[];
  const has_more = found.length > limit;
  const next = has_more ? Buffer.from(JSON.stringify(found[limit - 1]?.page_key)).toString('base64url') : null;
  const rows = found.slice(0, limit).map(({ page_key: _, ...row }) => row as Row);
  return { rows, page: { count: rows.length, pagination: { cursor: next, has_more } } };
}

function decodeCursor(cursor: string, length: number): string[] {
  try {
    return z
      .array(z.string())
      .length(length)
      .parse(JSON.parse(Buffer.from(cursor, 'base64url').toString()));
  } catch {
    throw badCursor();
  }
}

function badCursor(): ApiError {
  return new ApiError('bad_request', "cursor: is not one of this list's; pass the previous page's pagination.cursor.");
}
