import type pg from 'pg';
import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import { withScratchDatabase } from '../../../../blueprints/templates.js';
import type { VersionPlace } from '../../../../engine/schema.js';
import { StepFailure } from '../../../../engine/schema.js';
import type { Services } from '../../../../services.js';
import { withDatabase } from '../../servers/connections.js';
import { applyVersions } from './apply.js';
import { BOUND_STATEMENTS, stepOf } from './steps.js';

/** Lends the owner's connection to a database at a version, which is dropped afterwards. */
export function withScratch<Result>(
  services: Services,
  place: VersionPlace,
  work: (client: pg.Client) => Promise<Result>,
): Promise<Result> {
  return withScratchDatabase(services, place, (scratch) => withDatabase(services, scratch, 'owner', work));
}

/** Runs each change in a transaction of its own in a scratch database, and resolves to those that failed. */
export async function replayEach(client: pg.Client, changes: Change[]): Promise<Change[]> {
  const failed: Change[] = [];
  await client.query(`${BOUND_STATEMENTS}; SET synchronous_commit = off`);
  for (const change of changes) {
    await applyVersions(client, { version: 0, stepsDone: 0 }, [
      { number: 1, steps: [stepOf(change)], transactions: 'as_written' },
    ]).catch((error) => {
      if (!(error instanceof StepFailure)) throw error;
      failed.push(change);
    });
  }
  return failed;
}
