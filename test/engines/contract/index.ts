/** What every engine must do. Each runs it from its own `contract.test.ts`, so nothing here speaks an engine's language. */
import type { Test } from 'tap';
import { access } from './access.js';
import { deployments } from './deployments.js';
import type { Driver } from './driver.js';
import { durability } from './durability.js';
import { queries } from './queries.js';
import { quota } from './quota.js';
import { startRig } from './rig.js';
import { transfers } from './transfers.js';

export async function testContract(t: Test, driver: Driver) {
  const rig = await startRig(t, driver);
  for (const part of [access, deployments, queries, quota, transfers, durability]) part(t, rig);
}
