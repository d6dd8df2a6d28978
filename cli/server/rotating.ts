import { existsSync } from 'node:fs';
import { StoreFailure } from '../../admin/backup-store/object-store.js';
import { rotateMasterKey } from '../../admin/backups/rotate-master-key.js';
import { connectToCatalog } from '../../admin/catalog-server/prepare.js';
import type { Config } from '../../shared/config/config.js';
import { SetupError } from '../../shared/errors.js';
import { masterKeyFile, openHome } from '../../shared/home.js';
import { createLog } from '../../shared/log.js';
import { closeRuntime, openRuntime } from '../../shared/runtime.js';

export async function runRotation(config: Config): Promise<void> {
  if (!config.masterKey && !existsSync(masterKeyFile(config))) {
    throw new SetupError(
      `There is no ${masterKeyFile(config)}; run this on a node, with its TENANTRY_DATA_DIR and other settings.`,
    );
  }
  const home = await openHome(config);
  const catalogConnection = await connectToCatalog(config, home);
  const seed = { config, masterKey: home.masterKey, homeId: home.id, catalogConnection };
  const runtime = await openRuntime(seed, await createLog(config));
  try {
    await rotateMasterKey(runtime, console.log);
  } catch (error) {
    if (!(error instanceof StoreFailure)) throw error;
    throw new SetupError(
      `${error.message.split(/[;.]/)[0]}; mend that, and run this again. Until then both keys work.`,
    );
  } finally {
    await closeRuntime(runtime);
  }
  console.log(
    config.masterKey
      ? 'The old key opens the catalog no more. Make the new one TENANTRY_MASTER_KEY on every node; none needs a restart.'
      : `The old key opens the catalog no more. The new one is in ${masterKeyFile(config)}; replace your copy of it, and give it to any node that is stopped or has the key in its settings.`,
  );
}
