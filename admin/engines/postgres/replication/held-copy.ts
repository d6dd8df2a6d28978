/** A move to or from a managed server. Nothing follows the source, so all is copied while its clients wait. */

import type { Replica } from '../../../engine/replication.js';
import { PermanentFailure } from '../../../jobs/job.js';
import type { Services } from '../../../services.js';
import { LIFT_FOR_AGENT } from '../databases/row-security.js';
import { copyDatabase } from '../dumps/dump.js';
import { wideSearchPathSql } from '../dumps/search-paths.js';
import { fingerprintSchema, listRelations } from './inventory.js';
import { fenceOthers, type Side } from './sides.js';
import { requireSameRows, schemaChanged } from './subscription.js';

export function heldCopy(services: Services, source: Side, target: Side): Pick<Replica, 'catchUp' | 'complete'> {
  return {
    catchUp: async () => 0,
    async complete(): Promise<boolean> {
      const schema = await fingerprintSchema(source.superuser);
      const [emptyView] = await copyDatabase(services, source.database, target.database);
      if (emptyView) throw new PermanentFailure(`The copy would not be whole. ${emptyView}`);
      // Only now, since pg_dump may log in as the agent. What that wrote meanwhile shows in the comparison.
      if (!(await fenceOthers(services, source))) throw new Error('Other work was under way on the database.');
      if ((await fingerprintSchema(source.superuser)) !== schema) throw schemaChanged();
      const relations = await listRelations(source.superuser);
      const widePath = await wideSearchPathSql(source.superuser);
      for (const { agent } of [source, target]) await agent.query(`${widePath}; BEGIN; ${LIFT_FOR_AGENT}`);
      await requireSameRows(source, target, relations);
      for (const { agent } of [source, target]) await agent.query('ROLLBACK');
      return true;
    },
  };
}
