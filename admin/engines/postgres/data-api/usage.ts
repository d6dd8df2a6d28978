import { sql } from 'kysely';
import { RateLimiterMemory } from 'rate-limiter-flexible';
import { plural } from '../../../../shared/client/plural.js';
import { redactSql } from '../../../../shared/engines/postgres/sql/redact.js';
import { MAX_STORED_SQL } from '../../../../shared/redact.js';
import type { Bearer } from '../../../data-api/access.js';
import { DataApiError } from '../../../data-api/failures.js';
import type { Http } from '../../../http/route.js';
import type { Sweep } from '../../../jobs/job.js';
import { nodeState, type Services } from '../../../services.js';

const WRITE_AFTER_MS = 500;
/** Calls that wait for the catalog. Further ones are counted in their token's last waiting event. */
const MAX_WAITING = 10_000;
const TRIM_ROWS = 10_000;
const EVENT = 'data_api.query.executed';

export interface CallRecord {
  route: 'query' | 'export';
  database: string;
  statements: string[];
  duration_ms: number;
  row_count?: number;
  /** The failure's code. Its message may quote a parameter. */
  error?: string;
}

interface Waiting {
  project_id: string;
  token_id: string;
  request_id: string;
  at: number;
  details: Record<string, unknown> & { further_calls?: number };
}

// It only counts: the limit differs from token to token.
const callCounter = nodeState(() => new RateLimiterMemory({ points: Number.MAX_SAFE_INTEGER, duration: 60 }));

/** Counts a call against its token's minute, on this node, and tells the caller what is left. */
export async function countCall(services: Services, http: Http, { token, limits }: Bearer): Promise<void> {
  const limit = limits.requests_per_minute;
  const { consumedPoints, msBeforeNext } = await callCounter(services).consume(token.id);
  http.env.outgoing
    .setHeader('X-Rate-Limit-Limit', limit)
    .setHeader('X-Rate-Limit-Remaining', Math.max(limit - consumedPoints, 0))
    .setHeader('X-Rate-Limit-Reset', Math.ceil((Date.now() + msBeforeNext) / 1000));
  if (consumedPoints <= limit) return;
  const seconds = Math.max(1, Math.ceil(msBeforeNext / 1000));
  const message = `This token allows ${plural(limit, 'request')} a minute; try again in ${plural(seconds, 'second')}.`;
  throw new DataApiError('rate_limit_exceeded', message, { retry_after: seconds }, { 'Retry-After': String(seconds) });
}

/** Writes calls to the audit trail, and to their tokens' `last_used_at`, in batches. */
class CallTrail {
  #waiting: Waiting[] = [];
  readonly #latest = new Map<string, Waiting>();
  /** A batch holds few different texts. */
  readonly #redacted = new Map<string, string>();
  #timer: NodeJS.Timeout | undefined;
  #writing: Promise<void> = Promise.resolve();
  #closed = false;

  constructor(private readonly services: Services) {}

  record(http: Http, { token }: Bearer, call: CallRecord): void {
    const latest = this.#waiting.length >= MAX_WAITING && this.#latest.get(token.id);
    if (latest) {
      latest.details.further_calls = (latest.details.further_calls ?? 0) + 1;
      return;
    }
    const { route, database, statements, duration_ms, row_count, error } = call;
    const query = this.#redact(statements.join('; ').slice(0, MAX_STORED_SQL + 1));
    const details = { token_id: token.id, route, database, duration_ms, row_count, error, query, success: !error };
    const event = {
      project_id: token.project_id,
      token_id: token.id,
      request_id: http.get('requestId'),
      at: Date.now(),
      details,
    };
    this.#waiting.push(event);
    this.#latest.set(token.id, event);
    this.#writeLater();
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    await this.#writing;
    await this.#write();
  }

  #redact(text: string): string {
    if (!this.#redacted.has(text)) this.#redacted.set(text, redactSql(Buffer.from(text)));
    return this.#redacted.get(text) as string;
  }

  #writeLater(): void {
    if (this.#timer || this.#closed) return;
    this.#timer = setTimeout(async () => {
      this.#writing = this.#write();
      await this.#writing;
      this.#timer = undefined;
      if (this.#waiting.length > 0) this.#writeLater();
    }, WRITE_AFTER_MS).unref();
  }

  async #write(): Promise<void> {
    const events = this.#waiting;
    if (events.length === 0) return;
    this.#waiting = [];
    this.#latest.clear();
    this.#redacted.clear();
    try {
      await sql`
        WITH call AS (
          SELECT * FROM json_to_recordset(${JSON.stringify(events)})
            AS call (project_id text, token_id uuid, request_id text, at float8, details jsonb)
        ), used AS (
          UPDATE data_tokens SET last_used_at = greatest(last_used_at, to_timestamp(latest.at / 1000))
          FROM (SELECT token_id, max(at) AS at FROM call GROUP BY token_id) AS latest
          -- A token that another node is marking needs no second mark, and waiting for it could deadlock.
          WHERE id = token_id
            AND id IN (SELECT id FROM data_tokens WHERE id IN (SELECT token_id FROM call) FOR UPDATE SKIP LOCKED)
        )
        INSERT INTO audit_events (project_id, event, actor, request_id, details, created_at)
        SELECT project_id, ${EVENT}, 'token:' || token_id, request_id, details, to_timestamp(at / 1000)
        FROM call WHERE project_id IN (SELECT id FROM projects)`.execute(this.services.catalog);
    } catch (error) {
      this.services.log.warn({ err: error }, 'cannot write Data API calls to the audit trail; keeping them for later');
      this.#waiting = events.concat(this.#waiting);
      for (const event of this.#waiting) this.#latest.set(event.token_id, event);
    }
  }
}

export const callTrail = nodeState((services) => new CallTrail(services));

/** Calls are far more than all other events together, so they are kept only as long as tenants' logs. */
export const trimCalls: Sweep = {
  name: 'trim-data-api-calls',
  everyMs: 10 * 60_000,
  async run({ catalog, config, checkpoint }): Promise<void> {
    for (let deleted = TRIM_ROWS; deleted === TRIM_ROWS; checkpoint()) {
      const { numAffectedRows } = await sql`
        DELETE FROM audit_events WHERE id IN (
          SELECT id FROM audit_events
          WHERE event = ${sql.lit(EVENT)} AND created_at < now() - make_interval(days => ${config.queryLogDays})
          LIMIT ${TRIM_ROWS}
        )`.execute(catalog);
      deleted = Number(numAffectedRows);
    }
  },
};
