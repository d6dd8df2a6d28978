import type { Command } from 'commander';
import type { Body } from '../../shared/client/index.js';
import { noun, verb } from '../define.js';
import { parseAssignments } from './assignments.js';
import { addEngineCommands } from './engines.js';
import { addServers } from './servers.js';

export function addOperatorCommands(program: Command): void {
  addServers(noun(program, 'servers', 'Database servers (needs TENANTRY_OPERATOR_TOKEN)'));
  addPlans(noun(program, 'plans', "Projects' limits (needs TENANTRY_OPERATOR_TOKEN)"));
  addEngineCommands(program);
  verb(program, 'regions', {
    about: 'List the regions that tenants can live in',
    examples: ['regions'],
    run: async (session) =>
      session.table((await session.as().get('/regions')).regions, ['zone', 'label', 'is_default']),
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
