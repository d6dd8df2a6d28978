import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { describeOutcome, recordOutcomes, type UpgradeResult } from '../blueprints/upgrade.js';

const PAUSE_MS = 50;

/**
 * Writes tenants' outcomes to the catalog, several to a transaction. Losing some in a crash is harmless:
 * the next run reads each tenant's own record, and finds its work done.
 */
export class Journal {
  #unwritten: UpgradeResult[] = [];
  #writing: Promise<void> | undefined;
  #failure: { error: unknown } | undefined;

  constructor(
    private readonly catalog: Catalog,
    private readonly deploymentId: string,
  ) {}

  add(outcome: UpgradeResult): void {
    if (this.#failure) throw this.#failure.error;
    this.#unwritten.push(outcome);
    this.#writing ??= this.#writeAll();
  }

  async flush(): Promise<void> {
    await this.#writing;
    if (this.#failure) throw this.#failure.error;
  }

  async #writeAll(): Promise<void> {
    try {
      while (this.#unwritten.length > 0) {
        await this.#write(this.#unwritten.splice(0));
        await sleep(PAUSE_MS);
      }
    } catch (error) {
      this.#failure = { error };
    }
    this.#writing = undefined;
  }

  #write(outcomes: UpgradeResult[]): Promise<void> {
    return this.catalog.transaction().execute(async (transaction) => {
      const turns = (await recordOutcomes(transaction, outcomes)).map((outcome) => ({
        tenant_id: outcome.target.tenant_id,
        status: outcome.status,
        skip_reason: outcome.skipReason,
        error: outcome.status === 'failed' ? describeOutcome(outcome) : null,
      }));
      await sql`
        UPDATE deployment_tenants turn
        SET status = given.status, error = given.error, skip_reason = given.skip_reason,
          finished_at = CASE WHEN given.status <> 'deferred' THEN now() END
        FROM json_to_recordset(${JSON.stringify(turns)}) given (tenant_id uuid, status text, error text, skip_reason text)
        WHERE turn.deployment_id = ${this.deploymentId} AND turn.tenant_id = given.tenant_id`.execute(transaction);
    });
  }
}
