import { sql } from 'kysely';
import PQueue from 'p-queue';
import type { Sweep } from '../jobs/job.js';
import { nodeState, type Services } from '../services.js';

const unwritten = nodeState(() => new Map<string, number>());
/** Else a listing would skip the rows that the sweep has locked, and read them before it commits. */
const writes = nodeState(() => new PQueue({ concurrency: 1 }));

export function noteKeyUse(services: Services, keyId: string): void {
  unwritten(services).set(keyId, Date.now());
}

/** Writes this node's notes in one statement. A key whose row is locked keeps its note for the next time. */
export function writeKeyUses(services: Services): Promise<void> {
  return writes(services).add(() => writeNotes(services));
}

async function writeNotes(services: Services): Promise<void> {
  const notes = unwritten(services);
  const batch = new Map(notes);
  if (batch.size === 0) return;
  const { rows } = await sql<{ id: string }>`
    WITH free AS (
      SELECT id, at FROM api_keys JOIN unnest(${[...batch.keys()]}::uuid[], ${[...batch.values()]}::float8[]) AS noted (id, at) USING (id)
      FOR NO KEY UPDATE OF api_keys SKIP LOCKED)
    UPDATE api_keys SET last_used_at = greatest(last_used_at, to_timestamp(free.at / 1000))
    FROM free WHERE api_keys.id = free.id RETURNING free.id`.execute(services.catalog);
  for (const { id } of rows) if (notes.get(id) === batch.get(id)) notes.delete(id);
}

export const recordKeyUses: Sweep = { name: 'credentials.record-key-uses', everyMs: 5_000, run: writeKeyUses };
