/** What the commands share that work on an installation's key and backups without a running node. */
import { existsSync } from 'node:fs';
import { StoreFailure } from '../../admin/backup-store/object-store.js';
import type { Config } from '../../shared/config/config.js';
import { clauseOf, SetupError } from '../../shared/errors.js';
import { type Home, masterKeyFile, openHome } from '../../shared/home.js';

/** `openHome` alone would make a new key, which opens nothing. */
export async function openHomeWithKey(config: Config): Promise<Home> {
  if (config.masterKey || existsSync(masterKeyFile(config))) return openHome(config);
  throw new SetupError(
    `This needs the installation's master key, and there is no ${masterKeyFile(config)}; put it there, or set TENANTRY_DATA_DIR or TENANTRY_MASTER_KEY.`,
  );
}

/** A store's failure is worded for a project, and hides its cause. */
export function forOperator(error: unknown, wayOut = ''): unknown {
  if (!(error instanceof StoreFailure)) return error;
  const fault = error.cause ? `${error.message.split(/[;.]/)[0]}: ${clauseOf(error.cause)}.` : error.message;
  return new SetupError(`${fault} ${wayOut}`.trim());
}
