import type { Command } from 'commander';
import { choice, list, noun, text, toggle, verb, withDefault } from '../define.js';
import { CommandError } from '../exit.js';
import type { Session } from '../session.js';
import { fieldsText } from '../terminal/output.js';
import {
  holdingsText,
  idByName,
  previewHoldings,
  ROTATE_EACH,
  rotateFlags,
  rotationOf,
  showEnded,
} from './holdings.js';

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
      if (scope_type !== 'tenant')
        session.remark('The password opens workspaces, but no tenant; for that, make a key with --tenant.');
    },
  });
  verb(keys, 'access <id-or-name>', {
    about: 'Show the keys and tokens made with a key, and the database passwords it was shown',
    examples: ['keys access ci'],
    async run(session, [given]) {
      const held = await session.api.get('/apikeys/{id}/access', { path: await findKey(session, given) });
      session.show(held, holdingsText(held) || 'None.');
    },
  });
  verb(keys, 'revoke <id-or-name>', {
    about: 'Revoke a key, and end its connections',
    examples: ['keys revoke ci --rotate --yes'],
    flags: rotateFlags,
    async run(session, [given], flags) {
      const [query, path] = [rotationOf(flags), await findKey(session, given)];
      previewHoldings(
        session,
        'Made with it, or shown to it:',
        await session.api.get('/apikeys/{id}/access', { path }),
      );
      const also = query.rotate ? ' The database passwords that it was shown are replaced.' : '';
      await session.confirm(`This revokes the key for good and ends its connections.${also}`);
      const key = await session.api.delete('/apikeys/{id}', { path, query });
      showEnded(session, key, `Key "${key.name}" is revoked.`, ROTATE_EACH);
    },
  });
}

async function findKey(session: Session, given: string): Promise<{ id: string }> {
  const keys = session.api.list('/apikeys', 'api_keys');
  return { id: await idByName('key', given, keys, (key) => key.is_active && key.id) };
}
