import type { Command } from 'commander';
import { noun, verb } from '../define.js';
import { idByName } from './holdings.js';

export function addAppCommands(program: Command): void {
  const apps = noun(program, 'apps', 'Assistants and other apps that people have connected');
  verb(apps, 'list', {
    about: "List your connected apps, and everyone's where you are an admin",
    examples: ['apps list'],
    run: (session) =>
      session.table(session.api.list('/oauth/connections', 'connections'), [
        'id',
        'client_name',
        'project_id',
        'email',
        ['scopes', ({ scopes }) => scopes.join(' ')],
        'last_used_at',
      ]),
  });
  verb(apps, 'disconnect <id-or-name>', {
    about: "End an app's tokens at once",
    examples: ['apps disconnect Claude --yes'],
    async run(session, [given]) {
      async function* named(): AsyncGenerator<{ id: string; name: string }> {
        for await (const app of session.api.list('/oauth/connections', 'connections'))
          yield { id: app.id, name: app.client_name };
      }
      const id = await idByName('connected app', given, named(), (app) => app.id);
      await session.confirm('The app loses its access until somebody connects it again.');
      const app = await session.api.delete('/oauth/connections/{id}', { path: { id } });
      session.done(app, `"${app.client_name}" is disconnected.`);
    },
  });
  verb(program, 'mcp', {
    about: "Serve an assistant's tools over standard input and output, with your login or TENANTRY_API_KEY",
    examples: ['mcp', 'mcp --project staging'],
    run: async (session) => (await import('./mcp-relay.js')).relay(session),
  });
}
