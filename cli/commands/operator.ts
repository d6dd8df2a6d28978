import type { Command } from 'commander';
import type { Body } from '../../shared/client/index.js';
import { poll } from '../../shared/client/wait.js';
import { choice, noun, noWait, number, text, toggle, verb } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import { withProgress } from '../terminal/progress.js';
import { askSecret, readText } from '../terminal/prompt.js';
import { parseAssignments } from './assignments.js';

export function addOperatorCommands(program: Command): void {
  addServers(noun(program, 'servers', 'PostgreSQL servers (needs TENANTRY_OPERATOR_TOKEN)'));
  addPlans(noun(program, 'plans', "Projects' limits (needs TENANTRY_OPERATOR_TOKEN)"));
  verb(program, 'regions', {
    about: 'List the regions that tenants can live in',
    examples: ['regions'],
    run: async (session) =>
      session.table((await session.as().get('/regions')).regions, ['zone', 'label', 'is_default']),
  });
}

function addServers(servers: Command): void {
  verb(servers, 'list', {
    about: 'List servers',
    examples: ['servers list'],
    run: async (session) =>
      session.table((await session.operator()).list('/servers', 'servers'), [
        'id',
        'kind',
        'region',
        'host',
        'port',
        'status',
        'reachable',
        'tenants',
        'size_bytes',
      ]),
  });
  verb(servers, 'add', {
    about: "Register a server; its superuser's URL is asked for, or read from standard input",
    examples: ['servers add --region eu-west', 'servers add --region eu-west --kind dedicated < url.txt'],
    flags: {
      region: text('--region <region>', 'Where it stands'),
      kind: choice('--kind <kind>', 'For many tenants or for one', ['shared', 'dedicated']),
      maxBackends: number('--max-backends <count>', 'Connections that proxies may hold there'),
      ca: text('--ca <file>', 'The authority that signed its certificate'),
    },
    async run(session, _, { region, kind, maxBackends, ca }) {
      const operator = await session.operator();
      const url = await askSecret('Superuser URL');
      session.show(
        await operator.post('/servers', {
          body: { url, region, kind, max_backends: maxBackends, ca: ca && (await readText(ca)) },
        }),
      );
    },
  });
  verb(servers, 'drain <id>', {
    about: 'Move everything off a server, while it keeps serving',
    examples: ['servers drain 0b0e…'],
    flags: { region: text('--region <region>', 'Move to this region instead of its own'), wait: noWait },
    async run(session, [id], { region, wait }) {
      const [operator, path] = [await session.operator(), { id }];
      const started = await operator.post('/servers/{id}/drain', { path, body: { region } });
      if (!wait) return session.show(started);
      const server = await withProgress((show) =>
        poll(
          () => operator.get('/servers/{id}', { path }),
          ({ status, last_error }) => status !== 'draining' || Boolean(last_error),
          {
            onProgress: ({ tenants }) =>
              show(`${tenants} tenants left`, 1 - tenants / Math.max(started.tenants, tenants, 1)),
          },
        ),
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
  verb(servers, 'remove <id>', {
    about: 'Forget an empty server',
    examples: ['servers remove 0b0e…'],
    flags: { force: toggle('--force', 'Also if it cannot be reached to clean up') },
    async run(session, [id], query) {
      await session.confirm('This makes Tenantry forget the server.');
      session.done(
        await (await session.operator()).delete('/servers/{id}', { path: { id }, query }),
        'The server is removed.',
      );
    },
  });
}

function addPlans(plans: Command): void {
  verb(plans, 'list', {
    about: 'List plans; an empty limit is none',
    examples: ['plans list'],
    run: async (session) =>
      session.table((await session.operator()).list('/plans', 'plans'), [
        'name',
        'requests_per_minute',
        'backups_per_hour',
        'max_tenants',
        'max_dedicated_servers',
        'max_storage_quota_gib',
      ]),
  });
  const limitsOf = (limits: string[]): Body<'patch', '/plans/{name}'> => parseAssignments(limits, LIMITS);
  verb(plans, 'create <name> [limits...]', {
    about: `Create a plan. Limits: ${LIMITS.join(', ')}`,
    examples: ['plans create free max_tenants=5 requests_per_minute=600'],
    run: async (session, [name, limits]) =>
      session.show(await (await session.operator()).post('/plans', { body: { ...limitsOf(limits), name } })),
  });
  verb(plans, 'update <name> <limits...>', {
    about: "Change a plan's limits; null lifts one",
    examples: ['plans update free max_tenants=null'],
    run: async (session, [name, limits]) =>
      session.show(await (await session.operator()).patch('/plans/{name}', { path: { name }, body: limitsOf(limits) })),
  });
  verb(plans, 'assign <plan> <project-id>', {
    about: 'Put a project on a plan',
    examples: ['plans assign free tdb_1a2b3c4d'],
    run: async (session, [plan, id]) =>
      session.show(await (await session.operator()).put('/projects/{id}/plan', { path: { id }, body: { plan } })),
  });
  verb(plans, 'delete <name>', {
    about: 'Delete a plan that no project is on',
    examples: ['plans delete free'],
    async run(session, [name]) {
      await session.confirm(`This deletes plan "${name}".`);
      session.done(
        await (await session.operator()).delete('/plans/{name}', { path: { name } }),
        `Plan "${name}" is deleted.`,
      );
    },
  });
}

const LIMITS: (keyof Body<'patch', '/plans/{name}'>)[] = [
  'requests_per_minute',
  'backups_per_hour',
  'max_tenants',
  'max_dedicated_servers',
  'max_storage_quota_gib',
  'token_requests_per_minute',
  'token_rows_per_query',
  'token_timeout_ms',
];
