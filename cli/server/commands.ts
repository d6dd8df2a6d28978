import type { Command } from 'commander';
import { readConfig } from '../../shared/config/config.js';
import type { Mode } from './mode.js';
import { addRestoreCommand } from './restore.js';
import { addSettingFlags } from './setting-flags.js';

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
}
