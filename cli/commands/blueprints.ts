import type { Command } from 'commander';
import { noun, verb } from '../define.js';
import { EXIT } from '../exit.js';
import { printableLines } from '../terminal/output.js';

export function addBlueprintCommands(program: Command): void {
  const blueprints = noun(program, 'blueprints', 'The numbered versions of schemas');
  verb(blueprints, 'list', {
    about: 'List blueprints',
    examples: ['blueprints list'],
    run: (session) =>
      session.table(session.api.list('/blueprints', 'blueprints'), [
        'name',
        'version',
        'status',
        'tenant_count',
        'undeployed_changes',
      ]),
  });
  verb(blueprints, 'show <name>', {
    about: "Print a blueprint's statements",
    examples: ['blueprints show shop'],
    async run(session, [name]) {
      const blueprint = await session.api.get('/blueprints/{name}', { path: { name } });
      const statements = blueprint.schema.map((statement) => `${statement.replace(/;\s*$/, '')};`);
      session.show(blueprint, printableLines([`-- ${name} ${blueprint.version}`, ...statements].join('\n')));
    },
  });
  verb(blueprints, 'versions <name>', {
    about: "List a blueprint's versions",
    examples: ['blueprints versions shop'],
    run: (session, [name]) =>
      session.table(session.api.list('/blueprints/{name}/versions', 'versions', { path: { name } }), [
        'version',
        'ddl_count',
        'deployed_to_count',
        'created_at',
      ]),
  });
  verb(blueprints, 'drift <name>', {
    about: "Compare each tenant's real schema with its version; exits with 1 if any differs",
    examples: ['blueprints drift shop'],
    async run(session, [name]) {
      const tenants = session.api.list('/blueprints/{name}/drift', 'tenants', { path: { name } });
      const rows = await session.table(tenants, ['tenant_id', 'version', 'drifted', 'differences', 'error']);
      if (rows.some(({ drifted }) => drifted)) process.exitCode = EXIT.failed;
    },
  });
}
