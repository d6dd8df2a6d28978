import { Command } from 'commander';
import { VERSION } from '../shared/version.js';
import { addAccountCommands } from './commands/account.js';
import { addAppCommands } from './commands/apps.js';
import { addBlueprintCommands } from './commands/blueprints.js';
import { addBranchCommands } from './commands/branches.js';
import { addCompletionCommand } from './commands/completion.js';
import { addConnectCommand } from './commands/connect.js';
import { addDataApiCommands } from './commands/data-api.js';
import { addDeploymentCommands } from './commands/deployments.js';
import { addDoctorCommand } from './commands/doctor.js';
import { addKeyCommands } from './commands/keys.js';
import { addMemberCommands } from './commands/members.js';
import { addOperatorCommands } from './commands/operator.js';
import { addProjectCommands } from './commands/projects.js';
import { addPromoteCommand } from './commands/promote.js';
import { addQueryCommands } from './commands/query.js';
import { addTenantCommands } from './commands/tenants.js';
import { addAdoptCommand } from './commands/transfers.js';
import { addUsageCommand } from './commands/usage.js';
import { addWebhookCommands } from './commands/webhooks.js';
import { addWorkspaceCommands } from './commands/workspaces.js';
import { EXIT_HELP } from './exit.js';
import { addServerCommands } from './server/commands.js';

const GROUPS: Record<string, ((program: Command) => void)[]> = {
  'Run Tenantry:': [addServerCommands, addDoctorCommand, addOperatorCommands],
  'Your account:': [
    addAccountCommands,
    addProjectCommands,
    addKeyCommands,
    addAppCommands,
    addMemberCommands,
    addWebhookCommands,
    addUsageCommand,
  ],
  'Schemas and databases:': [
    addWorkspaceCommands,
    addDeploymentCommands,
    addPromoteCommand,
    addBlueprintCommands,
    addTenantCommands,
    addAdoptCommand,
    addBranchCommands,
  ],
  'Data:': [addConnectCommand, addQueryCommands, addDataApiCommands],
  'Shell:': [addCompletionCommand],
};

/** Every command and flag. */
export const program: Command = new Command('tenantry')
  .description(
    'A database for every customer, in PostgreSQL, MySQL, MongoDB or Redis, and a thousand of them as easy to run as one.',
  )
  .version(VERSION, '-V', 'Print the version; so does --version')
  .option('--url <url>', 'The admin port (TENANTRY_URL; by default the one you logged in to)')
  .option('-p, --project <project>', "A project's id, slug or name (TENANTRY_PROJECT; by default the current one)")
  .option('--json', 'Print JSON, for scripts')
  .option('-y, --yes', 'Do not ask before destroying something')
  .configureHelp({
    showGlobalOptions: true,
    subcommandTerm: (command) =>
      [
        command.name(),
        ...command.registeredArguments.filter(({ required }) => required).map((argument) => `<${argument.name()}>`),
      ].join(' '),
  })
  .showSuggestionAfterError()
  .exitOverride()
  .addHelpText(
    'after',
    `
Examples:
  tenantry up --demo
  tenantry workspaces create shop --template ecommerce
  tenantry tenants create acme --blueprint shop
  tenantry connect acme

In CI, set TENANTRY_URL and TENANTRY_API_KEY.
${EXIT_HELP}`,
  );
for (const [heading, adders] of Object.entries(GROUPS)) {
  program.commandsGroup(heading);
  for (const add of adders) add(program);
}
program.helpCommand(true);
