import type { Command } from 'commander';
import type { Body } from '../../shared/client/index.js';
import { plural } from '../../shared/client/plural.js';
import { choice, list, noun, number, text, toggle, type Values, verb, withDefault } from '../define.js';
import { CommandError } from '../exit.js';
import { saveLogin } from '../profile.js';
import { fieldsText } from '../terminal/output.js';

const env = choice('--env <env>', 'Environment', ['dev', 'staging', 'prod']);

const fieldFlags = {
  slug: text('--slug <slug>', 'A short name for commands and URLs'),
  default: toggle('--default', "Make it the organization's default"),
  tag: list('--tag <key:value>', 'Tags, which replace the present ones'),
  defaultLifespan: text('--default-lifespan <span>', 'Of new branches, such as 7d'),
  maxBranches: number('--max-branches <count>', 'Branches at once, main included'),
  storageQuotaGib: number('--storage-quota-gib <gib>', 'For all branches together'),
  networkMode: choice('--network-mode <mode>', 'Who may reach the wire ports', [
    'restricted',
    'public_runtime',
    'public_all',
  ]),
  allow: list('--allow <cidr>', 'Allowed addresses, which replace the present ones'),
};

function fieldsOf(flags: Values<typeof fieldFlags>): Body<'patch', '/projects/{id}'> {
  const tags = flags.tag?.map((tag) => {
    const [, key, value] = /^([^:=]+)[:=](.*)$/s.exec(tag) ?? [];
    if (!key) throw new CommandError(`The tag "${tag}" must read key:value.`);
    return [key, value];
  });
  return {
    slug: flags.slug,
    is_default: flags.default,
    tags: tags && Object.fromEntries(tags),
    default_lifespan: flags.defaultLifespan,
    max_branches: flags.maxBranches,
    storage_quota_gib: flags.storageQuotaGib,
    network_mode: flags.networkMode,
    allowed_cidrs: flags.allow,
  };
}

export function addProjectCommands(program: Command): void {
  const projects = noun(program, 'projects', 'Projects, their network rules and their audit trail');
  verb(projects, 'list', {
    about: 'List projects; * marks the current one',
    examples: ['projects list --env prod'],
    flags: { env, tag: text('--tag <key:value>', 'Only those with this tag') },
    async run(session, _, query) {
      const current = await session.api.get('/whoami').catch(() => undefined);
      const items = session.as(session.token ?? '').list('/projects', 'projects', { query });
      await session.table(items, [
        ['', (row) => (row.project_id === current?.project_id ? '*' : '')],
        'project_id',
        'slug',
        'name',
        ['organization', (row) => row.organization_name],
        'env',
        'status',
        'is_default',
        'tenants',
      ]);
    },
  });
  verb(projects, 'create <name>', {
    about: 'Create a project with its first key',
    examples: ['projects create "Shop" --env prod'],
    flags: { env, appKey: text('--app-key <key>', 'Names the application across environments'), ...fieldFlags },
    async run(session, [name], flags) {
      const body = { ...fieldsOf(flags), name, env: flags.env, app_key: flags.appKey };
      const project = await session.api.post('/projects', { body });
      const { project_id, slug, status, api_key, proxy_password } = project;
      session.show(project, fieldsText({ project_id, slug, env: project.env, status, api_key, proxy_password }));
      session.remark(`The key and its password are shown only this once. To work in it: tenantry projects use ${slug}`);
    },
  });
  verb(projects, 'use <project>', {
    about: 'Make a project the current one for later commands',
    examples: ['projects use shop'],
    async run(session, [id]) {
      const project = await session.api.get('/projects/{id}', { path: { id } });
      await saveLogin(session.url, { ...session.saved, project: project.project_id });
      session.done(project, `The current project is ${project.name} (${project.env}).`);
    },
  });
  verb(projects, 'show [project]', {
    about: 'Show a project',
    examples: ['projects show'],
    run: async (session, [id]) =>
      session.show(await session.api.get('/projects/{id}', { path: await session.project(id) })),
  });
  verb(projects, 'update [project]', {
    about: "Change a project's name, limits or network rules",
    examples: ['projects update --allow 127.0.0.1,203.0.113.0/24', 'projects update shop --default'],
    flags: {
      name: text('--name <name>', 'A new name'),
      dryRun: toggle('--dry-run', 'Show what would be stored, and store nothing'),
      expectedUpdatedAt: text(
        '--expected-updated-at <time>',
        'Refuse if it has changed since; see `projects show --json`',
      ),
      ...fieldFlags,
    },
    async run(session, [id], flags) {
      const body = {
        ...fieldsOf(flags),
        name: flags.name,
        dry_run: flags.dryRun,
        expected_updated_at: flags.expectedUpdatedAt,
      };
      const reply = await session.api.patch('/projects/{id}', { path: await session.project(id), body });
      session.show(reply, fieldsText({ ...reply, warnings: undefined }));
      for (const warning of reply.warnings) session.remark(warning);
      if (flags.allow || flags.networkMode)
        session.remark('These rules cover database connections, not the API or SQL over HTTP.');
    },
  });
  verb(projects, 'reprovision [project]', {
    about: 'Drive a failed provisioning again',
    examples: ['projects reprovision shop'],
    run: async (session, [id]) =>
      session.show(await session.api.post('/projects/{id}/reprovision', { path: await session.project(id) })),
  });
  verb(projects, 'delete <project>', {
    about: 'Delete a project with all its databases and its own keys',
    examples: ['projects delete old-shop --yes'],
    async run(session, [id]) {
      const { project_id, name, tenants } = await session.api.get('/projects/{id}', { path: { id } });
      await session.confirm(
        `This deletes project "${name}" and the data of its ${plural(tenants, 'tenant')} for good, and revokes its keys and tokens. Organization keys that were made in it go on working.`,
      );
      const reply = await session.api.delete('/projects/{id}', { path: { id: project_id } });
      if (session.saved.project === project_id) await saveLogin(session.url, { token: session.saved.token });
      session.done(reply, `Project "${name}" is ${reply.status}.`);
      for (const key of reply.surviving_keys)
        session.remark(`Organization key "${key.name}" goes on working, listed under ${key.project_name}.`);
    },
  });
  verb(projects, 'audit', {
    about: 'Show the latest changes in the current project',
    examples: ['projects audit --event tenant.created --since 7d', 'projects audit --search network'],
    flags: {
      event: text('--event <name>', 'Only this event'),
      actor: text('--actor <actor>', 'Only those of this user or key'),
      search: text('--search <words>', 'Only those that mention these words, or parts of them'),
      calls: toggle('--calls', 'Also Data API calls'),
      since: text('--since <time>', 'Only those after this time'),
      limit: withDefault(number('--limit <count>', 'How many'), 50),
    },
    async run(session, _, flags) {
      // A filter that names calls, or a script that reads the JSON, gets them without asking.
      const query = { ...flags, calls: Boolean(flags.calls || flags.event || flags.actor || session.options.json) };
      const { events } = await session.api.get('/projects/{id}/audit', { path: await session.project(), query });
      await session.table(events, ['timestamp', 'event', ['actor', (row) => row.actor_name], 'details']);
    },
  });
}
