import type { Command } from 'commander';
import { flagName, readConfig, SETTINGS, variableName } from '../../shared/config/config.js';
import type { Setting } from '../../shared/config/setting.js';
import type { Mode } from './banner.js';

const MODES: Record<Mode, string> = {
  up: 'Run the proxy and the admin API, with an embedded PostgreSQL unless given one',
  proxy: 'Run only the wire proxy',
  admin: 'Run only the admin API, the dashboard and jobs',
};

export function addServerCommands(program: Command): void {
  for (const [mode, description] of Object.entries(MODES) as [Mode, string][]) {
    const command = program.command(mode).description(description);
    if (mode === 'up') command.option('--demo', 'Add a sample blueprint with two tenants, and print their psql lines');
    command.addHelpText(
      'after',
      `\nExamples:\n  tenantry ${mode}\n  tenantry ${mode} --data-dir /var/lib/tenantry --host 0.0.0.0 --public-host db.example.com`,
    );
    addSettingFlags(command).action(async (flags: Record<string, unknown>) => {
      const config = readConfig(process.env, flags);
      // Loaded late, so that --help and the API commands start without the server.
      const { runNode } = await import('./node.js');
      await runNode(mode, config, { demo: flags.demo === true });
    });
  }
  addRestoreCommand(program);
  const rotate = program
    .command('rotate-master-key')
    .description("Change the master key while the nodes serve. Run it on one of them, with that node's settings");
  addSettingFlags(rotate).action(async (flags: Record<string, unknown>) => {
    const { runRotation } = await import('./rotating.js');
    await runRotation(readConfig(process.env, flags));
  });
}

/** Both load the server's code only when they run. */
function addRestoreCommand(program: Command): void {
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
    .description('Copy a file out of the backup store; pg_restore reads those of PostgreSQL');
  addSettingFlags(decrypt).action(async (key: string, file: string, flags: Record<string, unknown>) => {
    const { decryptBackup } = await import('./restoring.js');
    await decryptBackup(readConfig(process.env, flags), key, file);
  });
}

function addSettingFlags(command: Command): Command {
  for (const [key, { description, fallback }] of Object.entries<Setting<unknown>>(SETTINGS)) {
    const usual = String(fallback ?? '');
    const about = `${description} (${variableName(key)}${usual && `, default ${usual}`})`;
    command.option(`${flagName(key)} <value>`, about, key === 'pgBin' ? collect : String);
  }
  return command;
}

function collect(value: string, earlier?: string): string {
  return earlier ? `${earlier},${value}` : value;
}
