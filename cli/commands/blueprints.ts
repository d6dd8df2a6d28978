import type { Command } from 'commander';
import { noun, verb } from '../define.js';
import { EXIT } from '../exit.js';
import { printableLines } from '../terminal/output.js';
import { addBundleVerbs } from './bundles.js';
import { addWithdrawVerb } from './take-back.js';

function script(title: string, statements: string[]): string {
  return printableLines([`-- ${title}`, ...statements.map((text) => `${text.replace(/;\s*$/, '')};`)].join('\n'));
}

function notesOf({ withdrawn, run, transactions }: { withdrawn: boolean; run: boolean; transactions: string }): string {
  return [withdrawn && 'withdrawn', run && 'takes --run', transactions !== 'single' && transactions]
    .filter(Boolean)
    .join(', ');
}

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
      session.show(blueprint, script(`${name} ${blueprint.version}`, blueprint.schema));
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
        ['note', notesOf],
      ]),
  });
  verb(blueprints, 'version <name> <version>', {
    about: 'Print the statements of one version',
    examples: ['blueprints version shop 1.2'],
    async run(session, [name, version]) {
      const sealed = await session.api.get('/blueprints/{name}/versions/{version}', { path: { name, version } });
      session.show(sealed, script(`${name} ${sealed.version} ${notesOf(sealed)}`.trim(), sealed.statements));
    },
  });
  addWithdrawVerb(blueprints);
  addBundleVerbs(blueprints);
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
