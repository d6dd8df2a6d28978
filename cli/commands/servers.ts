import type { Command } from 'commander';
import { plural } from '../../shared/client/plural.js';
import { poll } from '../../shared/client/wait.js';
import { choice, noWait, number, text, toggle, verb } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import { withProgress } from '../terminal/progress.js';
import { askSecret, readText } from '../terminal/prompt.js';
import { addEvacuation } from './evacuation.js';

export function addServers(servers: Command): void {
  verb(servers, 'list', {
    about: 'List servers',
    examples: ['servers list'],
    run: async (session) =>
      session.table((await session.operator()).list('/servers', 'servers'), [
        'id',
        'engine',
        'kind',
        'region',
        'host',
        'port',
        'status',
        'reachable',
        'outage',
        'tenants',
        'size_bytes',
        'capabilities',
      ]),
  });
  verb(servers, 'add', {
    about: 'Register a server; its URL is asked for, or read from standard input',
    examples: ['servers add --region eu-west', 'servers add --region eu-west --kind dedicated < url.txt'],
    flags: {
      region: text('--region <region>', 'Where it stands'),
      kind: choice('--kind <kind>', 'For many tenants or for one', ['shared', 'dedicated']),
      maxBackends: number('--max-backends <count>', 'Connections that proxies may hold there'),
      ca: text('--ca <file>', 'The authority that signed its certificate'),
    },
    async run(session, _, { region, kind, maxBackends, ca }) {
      const operator = await session.operator();
      const url = await askSecret('Server URL');
      session.show(
        await operator.post('/servers', {
          body: { url, region, kind, max_backends: maxBackends, ca: ca && (await readText(ca)) },
        }),
      );
    },
  });
  verb(servers, 'update <id>', {
    about: "Change a server's URL, authority or budget",
    examples: ['servers update 0b0e… --new-url < url.txt', 'servers update 0b0e… --ca ca.pem --max-backends 80'],
    flags: {
      newUrl: toggle('--new-url', 'Ask for its URL, or read that from standard input'),
      ca: text('--ca <file>', 'The authority that signed its certificate'),
      systemCa: toggle('--system-ca', "Trust the system's authorities instead"),
      maxBackends: number('--max-backends <count>', 'Connections that proxies may hold there'),
    },
    async run(session, [id], { newUrl, ca, systemCa, maxBackends }) {
      const operator = await session.operator();
      const asksUrl = newUrl || (!ca && !systemCa && maxBackends === undefined);
      const body = {
        url: asksUrl ? await askSecret('Server URL') : undefined,
        ca: systemCa ? null : ca && (await readText(ca)),
        max_backends: maxBackends,
      };
      session.show(await operator.patch('/servers/{id}', { path: { id }, body }));
    },
  });
  verb(servers, 'drain <id>', {
    about: 'Move everything off a server, while it keeps serving',
    examples: ['servers drain 0b0e…'],
    flags: { region: text('--region <region>', 'Move to this region instead of its own'), wait: noWait },
    async run(session, [id], { region, wait }) {
      const [operator, path] = [await session.operator(), { id }];
      const started = await operator.post('/servers/{id}/drain', { path, body: { region } });
      if (!started.capabilities.includes('live_moves'))
        session.warn(["This server gives no superuser, so each database's queries wait for the whole of its copy."]);
      if (!wait) return session.show(started);
      const server = await withProgress((show) =>
        poll(
          () => operator.get('/servers/{id}', { path }),
          ({ status, last_error, reachable }) => status !== 'draining' || Boolean(last_error) || !reachable,
          {
            onProgress: ({ tenants }) =>
              show(`${plural(tenants, 'tenant')} left`, 1 - tenants / Math.max(started.tenants, tenants, 1)),
          },
        ),
      );
      if (server.status === 'draining' && !server.reachable)
        throw new CommandError(
          `The server cannot be reached; bring it back, or run \`tenantry servers evacuate ${id}\`.`,
          EXIT.failed,
        );
      if (server.status === 'draining')
        throw new CommandError(`The drain is held up, and goes on trying: ${server.last_error}`, EXIT.failed);
      session.show(server);
    },
  });
  verb(servers, 'undrain <id>', {
    about: 'Stop a drain, and let the server take tenants again',
    examples: ['servers undrain 0b0e…'],
    run: async (session, [id]) =>
      session.show(await (await session.operator()).delete('/servers/{id}/drain', { path: { id } })),
  });
  addEvacuation(servers);
  verb(servers, 'remove <id>', {
    about: 'Forget an empty server',
    examples: ['servers remove 0b0e…'],
    flags: { force: toggle('--force', 'Also if it cannot be reached to clean up, or has been evacuated') },
    async run(session, [id], query) {
      await session.confirm('This makes Tenantry forget the server.');
      session.done(
        await (await session.operator()).delete('/servers/{id}', { path: { id }, query }),
        'The server is removed.',
      );
    },
  });
}
