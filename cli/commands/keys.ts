import type { Command } from 'commander';
import { choice, list, noun, text, toggle, verb, withDefault } from '../define.js';
import { CommandError } from '../exit.js';
import { fieldsText } from '../terminal/output.js';
import { idByName } from './by-name.js';

export function addKeyCommands(program: Command): void {
  const keys = noun(program, 'keys', 'API keys and their proxy passwords');
  verb(keys, 'list', {
    about: 'List keys, masked',
    examples: ['keys list --all-projects'],
    flags: { allProjects: toggle('--all-projects', 'Of the whole organization') },
    run: (session, _, { allProjects }) =>
      session.table(session.api.list('/apikeys', 'api_keys', { query: { all_projects: allProjects } }), [
        'id',
        'name',
        'key',
        'role',
        ['scope', (key) => `${key.scope_type} ${key.scope_values.join(',')}`.trim()],
        'is_active',
        'last_used_at',
      ]),
  });
  verb(keys, 'create <name>', {
    about: 'Create a key; its scope is the current project unless you name another',
    examples: ['keys create ci --role admin', 'keys create acme-app --role write --tenant acme'],
    flags: {
      role: withDefault(choice('--role <role>', 'What it may do', ['read', 'write', 'admin']), 'read'),
      organization: toggle('--organization', 'Reach every project'),
      workspace: list('--workspace <name>', 'Reach only these workspaces'),
      tenant: list('--tenant <id>', 'Reach only these tenants'),
      expiresAt: text('--expires-at <time>', 'Such as 2030-01-31T00:00:00Z'),
    },
    async run(session, [name], flags) {
      const [scope_type = 'project' as const, another] = (['organization', 'workspace', 'tenant'] as const).filter(
        (scope) => flags[scope],
      );
      if (another)
        throw new CommandError('A key has one scope; give only one of --organization, --workspace and --tenant.');
      const scope_values = flags.workspace ?? flags.tenant ?? [];
      const body = { name, role: flags.role, scope_type, scope_values, expires_at: flags.expiresAt };
      const key = await session.api.post('/apikeys', { body });
      session.show(key, fieldsText({ id: key.id, api_key: key.api_key, proxy_password: key.proxy_password }));
      session.remark('The key and its password are shown only this once.');
    },
  });
  verb(keys, 'revoke <id-or-name>', {
    about: 'Revoke a key, and end its connections',
    examples: ['keys revoke ci --yes'],
    async run(session, [given]) {
      const id = await idByName(
        'key',
        given,
        session.api.list('/apikeys', 'api_keys'),
        (key) => key.is_active && key.id,
      );
      await session.confirm('This revokes the key for good and ends its connections.');
      const key = await session.api.delete('/apikeys/{id}', { path: { id } });
      session.done(key, `Key "${key.name}" is revoked.`);
    },
  });
}
