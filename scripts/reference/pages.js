import { ensureApiDocument } from '../api-types.js';
import { commandsPage } from './commands.js';
import { routesPage } from './routes.js';
import { settingsPage } from './settings.js';

/** The manual's generated pages as this build would have them, by path. */
export async function referencePages() {
  const document = JSON.parse(await ensureApiDocument());
  const config = await import('../../dist/shared/config/config.js');
  const { SETTING_GROUPS } = await import('../../dist/shared/config/settings.js');
  const { program } = await import('../../dist/cli/program.js');
  return {
    'docs/reference/settings.md': settingsPage(SETTING_GROUPS, config),
    'docs/reference/commands.md': commandsPage(program, config),
    'docs/reference/routes.md': routesPage(document),
  };
}
