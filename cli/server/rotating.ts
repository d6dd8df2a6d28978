import { rotateMasterKey } from '../../admin/backups/rotate-master-key.js';
import { connectToCatalog } from '../../admin/catalog-server/prepare.js';
import type { Config } from '../../shared/config/config.js';
import { masterKeyFile } from '../../shared/home.js';
import { createLog } from '../../shared/log.js';
import { closeRuntime, openRuntime } from '../../shared/runtime.js';
import { forOperator, openHomeWithKey } from './backup-tools.js';

export async function runRotation(config: Config): Promise<void> {
  const home = await openHomeWithKey(config);
  const catalogConnection = await connectToCatalog(config, home);
  const seed = { config, masterKey: home.masterKey, homeId: home.id, catalogConnection };
  const runtime = await openRuntime(seed, await createLog(config));
  try {
    await rotateMasterKey(runtime, console.log);
  } catch (error) {
    throw forOperator(error, 'Mend that, and run this again. Until then both keys work.');
  } finally {
    await closeRuntime(runtime);
  }
  console.log(
    config.masterKey
      ? 'The old key opens the catalog no more. Make the new one TENANTRY_MASTER_KEY on every node; none needs a restart.'
      : `The old key opens the catalog no more. The new one is in ${masterKeyFile(config)}; replace your copy of it, and give it to any node that is stopped or has the key in its settings.`,
  );
}
