import type { Command } from 'commander';
import { waitForRemoval } from '../../shared/client/wait.js';
import { choice, list, noun, noWait, number, required, text, toggle, verb } from '../define.js';
import { CommandError } from '../exit.js';
import { parseAssignments } from './assignments.js';
import { rotationConsequence, rotationFlags } from './rotation.js';
import { addBackupVerbs } from './tenant-backups.js';
import { blueprintFlag, blueprintOf } from './tenant-blueprint.js';
import { followTenant, showTenant, statusOf, versionText } from './tenant-view.js';
import { addTransferVerbs } from './transfers.js';
import { SETTINGS } from './workspaces.js';

const region = text('--region <region>', 'One of `tenantry regions`');
const level = choice('--level <level>', 'Isolation, on a shared server or on one of its own', ['1', '2']);
const levelOf = (given: '1' | '2'): 1 | 2 => (given === '1' ? 1 : 2);

export function addTenantCommands(program: Command): void {
  const tenants = noun(program, 'tenants', "Customers' databases, from creation to deletion");
  addLifeVerbs(tenants);
  addDatabaseVerbs(tenants);
  addBackupVerbs(tenants);
  addTransferVerbs(tenants);
  addHistoryVerbs(tenants);
}

function addLifeVerbs(tenants: Command): void {
  verb(tenants, 'list', {
    about: 'List tenants',
    examples: ['tenants list', 'tenants list --blueprint shop --search acm --json'],
    flags: {
      blueprint: text('--blueprint <name>', 'Only those of this blueprint'),
      search: text('--search <text>', 'Only those with this in their id'),
      deleted: toggle('--deleted', 'Those in the trash too'),
      sort: choice('--sort <order>', 'The load is the seconds of queries in the last 24 hours', ['id', 'size', 'load']),
    },
    run: (session, _, { blueprint, search, deleted, sort }) =>
      session.table(
        session.api.list('/tenants', 'tenants', { query: { blueprint, search, sort, include_deleted: deleted } }),
        [
          'tenant_id',
          ['status', statusOf],
          ['blueprints', ({ databases }) => databases.map(versionText)],
          ['level', ({ databases }) => databases.map((database) => database.isolation_level)],
          'size_bytes',
          'load',
          'created_at',
        ],
      ),
  });
  verb(tenants, 'create <id>', {
    about: 'Create a tenant, with a database for each blueprint',
    examples: ['tenants create acme --blueprint shop', 'tenants create globex --blueprint shop,billing --level 2'],
    flags: {
      blueprint: required(list('--blueprint <name>', 'The schemas of its databases')),
      level,
      region,
      wait: noWait,
    },
    async run(session, [tenant_id], flags) {
      const place = { isolation_level: flags.level && levelOf(flags.level), region: flags.region };
      const databases = flags.blueprint.map((blueprint) => ({ blueprint, ...place }));
      const tenant = await session.api.post('/tenants', { body: { tenant_id, databases } });
      session.warn(tenant.warnings ?? []);
      if (tenant.status === 'ready') showTenant(session, tenant);
      else await followTenant(session, tenant_id, flags.wait);
    },
  });
  verb(tenants, 'show <id>', {
    about: 'Show a tenant, with its connection strings',
    examples: ['tenants show acme'],
    run: async (session, [id]) => showTenant(session, await session.api.get('/tenants/{id}', { path: { id } })),
  });
  verb(tenants, 'settings <id> [changes...]', {
    about: "Show a tenant's settings, or give it its own; null gives one back to the blueprint",
    examples: ['tenants settings acme max_storage_mb=500', 'tenants settings acme max_storage_mb=null'],
    async run(session, [id, assignments]) {
      const body = { settings: parseAssignments(assignments, SETTINGS) };
      const { settings, databases } = await (assignments.length > 0
        ? session.api.patch('/tenants/{id}', { path: { id }, body })
        : session.api.get('/tenants/{id}', { path: { id } }));
      const { engines } = await session.api.get('/engines');
      const rows = databases.flatMap(({ blueprint, database_type, settings: applied }) => {
        const meant = engines.find(({ database }) => database === database_type)?.settings ?? [];
        return Object.entries(applied)
          .filter(([setting]) => meant.includes(setting))
          .map(([setting, value]) => ({
            blueprint,
            setting,
            value,
            from: setting in settings ? 'tenant' : 'blueprint',
          }));
      });
      await session.table(rows, ['blueprint', 'setting', ['value', ({ value }) => JSON.stringify(value)], 'from']);
    },
  });
  const changes = [
    ['suspend', "End a tenant's connections and refuse new ones"],
    ['resume', 'Let a suspended tenant serve again'],
    ['restore', 'Bring a tenant back from the trash'],
  ] as const;
  for (const [change, about] of changes) {
    verb(tenants, `${change} <id>`, {
      about,
      examples: [`tenants ${change} acme`],
      async run(session, [id]) {
        const reply = await session.api.post(`/tenants/{id}/${change}`, { path: { id } });
        session.warn(reply.warnings);
        session.done(reply, `Tenant "${id}" is ${reply.status}.`);
      },
    });
  }
  verb(tenants, 'delete <id>', {
    about: 'Put a tenant in the trash, or delete it for good',
    examples: ['tenants delete acme', 'tenants delete acme --hard --yes'],
    flags: { hard: toggle('--hard', 'Delete its data and backups for good') },
    async run(session, [id], { hard }) {
      const { branches } = await session.api.get('/tenants/{id}', { path: { id } });
      const copies = branches[0] ? ` Its copies stay in these branches: ${branches.join(', ')}.` : '';
      await session.confirm(
        hard
          ? `This deletes tenant "${id}", its data and its backups for good.${copies}`
          : `This ends the connections of tenant "${id}" and puts it in the trash.${copies}`,
      );
      const reply = await session.api.delete('/tenants/{id}', { path: { id }, query: { hard } });
      session.warn(reply.warnings);
      const outcome = hard ? reply.status.replace('_', ' ') : `in the trash. To undo: tenantry tenants restore ${id}`;
      session.done(reply, `Tenant "${id}" is ${outcome}${hard ? '.' : ''}`);
    },
  });
  verb(tenants, 'rotate-password <id>', {
    about: "Replace a tenant's own passwords",
    examples: ['tenants rotate-password acme --grace-seconds 600'],
    flags: rotationFlags,
    async run(session, [id], { graceSeconds }) {
      await session.confirm(rotationConsequence(id, graceSeconds));
      showTenant(
        session,
        await session.api.post('/tenants/{id}/rotate-password', {
          path: { id },
          body: { grace_seconds: graceSeconds },
        }),
      );
    },
  });
  verb(tenants, 'move <id>', {
    about: 'Move a tenant to another isolation level or region, while it keeps serving',
    examples: ['tenants move acme --level 2', 'tenants move acme --region eu-west --no-wait'],
    flags: {
      level,
      region,
      blueprint: blueprintFlag,
      dryRun: toggle('--dry-run', 'Check it and show its warnings, but start nothing'),
      wait: noWait,
    },
    async run(session, [id], flags) {
      if (!flags.level && !flags.region) throw new CommandError('Say where to with --level, --region or both.');
      const blueprint = await blueprintOf(session, id, flags.blueprint);
      const { databases } = await session.api.get('/tenants/{id}', { path: { id } });
      const present = databases.find((database) => database.blueprint === blueprint)?.isolation_level ?? 1;
      const body = {
        blueprint,
        isolation_level: flags.level ? levelOf(flags.level) : present,
        region: flags.region,
      };
      const plan = await session.api.patch('/tenants/{id}/isolation', {
        path: { id },
        body: { ...body, dry_run: true },
      });
      session.warn(plan.warnings);
      if (flags.dryRun) return session.done(plan, `Tenant "${id}" can be moved; nothing was started.`);
      if (!plan.live) await session.confirm('Its queries will wait for the whole copy.');
      await session.api.patch('/tenants/{id}/isolation', { path: { id }, body });
      await followTenant(session, id, flags.wait);
    },
  });
}

function addDatabaseVerbs(tenants: Command): void {
  verb(tenants, 'add-database <id> <blueprint>', {
    about: 'Give a tenant a database of one more blueprint',
    examples: ['tenants add-database acme billing', 'tenants add-database acme billing --level 2'],
    flags: { level, region },
    async run(session, [id, blueprint], flags) {
      const body = { blueprint, isolation_level: flags.level && levelOf(flags.level), region: flags.region };
      const tenant = await session.api.post('/tenants/{id}/databases', { path: { id }, body });
      session.warn(tenant.warnings);
      showTenant(session, tenant);
    },
  });
  verb(tenants, 'remove-database <id> <blueprint>', {
    about: 'Back a tenant up, then drop one of its databases',
    examples: ['tenants remove-database acme billing --yes'],
    async run(session, [id, blueprint]) {
      await session.confirm(`This drops the database "${blueprint}" of tenant "${id}", after a last backup.`);
      const reply = await session.api.delete('/tenants/{id}/databases/{blueprint}', { path: { id, blueprint } });
      if (reply.status === 'removing') await waitForRemoval(session.api, id, blueprint);
      session.done(
        { ...reply, status: 'removed' },
        `The database is removed. Its last backup is ${reply.storage_path}`,
      );
    },
  });
}

function addHistoryVerbs(tenants: Command): void {
  verb(tenants, 'logs <id>', {
    about: "Show a tenant's latest statements",
    examples: ['tenants logs acme --type error --since 24h', 'tenants logs acme --search orders'],
    flags: {
      type: choice('--type <type>', 'Only these', ['error', 'slow']),
      source: choice('--source <source>', 'Only from the wire or over HTTP', ['proxy', 'api']),
      since: choice('--since <span>', 'Only from the last', ['1h', '24h', '7d', '30d']),
      search: text('--search <text>', 'Only those with this in their SQL'),
      limit: number('--limit <count>', 'How many (default: 50)'),
      offset: number('--offset <count>', 'Skip this many'),
    },
    async run(session, [id], query) {
      const { logs, sampled } = await session.api.get('/tenants/{id}/logs', { path: { id }, query });
      await session.table(logs, [
        'created_at',
        'source',
        ['outcome', (entry) => (entry.success ? 'ok' : `${entry.sqlstate} ${entry.error_name ?? ''}`.trim())],
        ['ms', (entry) => entry.duration_ms.toFixed(1)],
        ['query', (entry) => entry.query.trim().replace(/\s+/g, ' ')],
      ]);
      if (sampled) session.remark('Under load, only a sample of the fast, successful statements was kept.');
    },
  });
  verb(tenants, 'metrics <id>', {
    about: "Show a tenant's counts of statements, and its size",
    examples: ['tenants metrics acme --json'],
    run: async (session, [id]) => session.show(await session.api.get('/tenants/{id}/metrics', { path: { id } })),
  });
  verb(tenants, 'deployments <id>', {
    about: 'List the deployments that reached a tenant',
    examples: ['tenants deployments acme'],
    run: (session, [id]) =>
      session.table(session.api.list('/tenants/{id}/deployments', 'deployments', { path: { id } }), [
        'job_id',
        'blueprint_id',
        'version',
        'status',
        'finished_at',
        'error',
      ]),
  });
}
