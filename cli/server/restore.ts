import type { Command } from 'commander';
import { readConfig } from '../../shared/config/config.js';
import { addSettingFlags } from './setting-flags.js';

/** Both load the server's code only when they run. */
export function addRestoreCommand(program: Command): void {
  const restore = program
    .command('restore')
    .description('Bring an installation back on an empty machine, from its backup store and master key')
    .option('--catalog <folder>', "The catalog's backup to start from, if not the newest")
    .option('--accept-losses', 'Finish although a server or a backup is missing or damaged');
  addSettingFlags(restore).action(async (flags: Record<string, unknown>) => {
    const { runRestore } = await import('./restoring.js');
    await runRestore(readConfig(process.env, flags), flags);
  });
  const decrypt = program
    .command('decrypt-backup <storage_path> <file>')
    .description('Copy a file out of the backup store, for use with pg_restore');
  addSettingFlags(decrypt).action(async (key: string, file: string, flags: Record<string, unknown>) => {
    const { decryptBackup } = await import('./restoring.js');
    await decryptBackup(readConfig(process.env, flags), key, file);
  });
}
