import type { Command } from 'commander';
import type { Body } from '../../shared/client/index.js';
import { DESCRIPTORS } from '../../shared/engines/index.js';
import { choice, noun, verb, withDefault } from '../define.js';
import { fieldsText, printable, tableText } from '../terminal/output.js';
import { parseAssignments } from './assignments.js';
import { databaseCalled, databaseFlag } from './engines.js';
import { rotationConsequence, rotationFlags } from './rotation.js';
import { type ConnectionStrings, connectionFields } from './tenant-view.js';
import { addDiffVerbs } from './workspace-diff.js';
import { addImportVerbs, templateFlag } from './workspace-imports.js';

export const SETTINGS = [...new Set(DESCRIPTORS.flatMap(({ settings }) => settings))];

function connectionText(strings: ConnectionStrings, more: object): string {
  return fieldsText({ ...more, ...connectionFields(strings) });
}

export function addWorkspaceCommands(program: Command): void {
  const workspaces = noun(program, 'workspaces', 'Databases where schemas are developed, and plain ones');
  verb(workspaces, 'list', {
    about: 'List workspaces',
    examples: ['workspaces list'],
    run: (session) =>
      session.table(session.api.list('/workspaces', 'workspaces'), ['name', 'mode', 'database', 'created_at']),
  });
  verb(workspaces, 'create <name>', {
    about: 'Create a workspace; in tenant mode its schema becomes the blueprint of that name',
    examples: [
      'workspaces create shop --template ecommerce',
      'workspaces create billing --database mysql --mode control',
    ],
    flags: {
      mode: withDefault(
        choice('--mode <mode>', 'A schema for tenants, or a plain database', ['tenant', 'control']),
        'tenant',
      ),
      database: databaseFlag,
      template: templateFlag,
    },
    async run(session, [name], { mode, template, ...flags }) {
      const database = flags.database && (await databaseCalled(session, flags.database));
      const body = { name, database, mode } as Body<'post', '/workspaces'>;
      const workspace = await session.api.post('/workspaces', { body });
      if (template)
        await session.api.post('/workspaces/{id}/schema', {
          path: { id: workspace.id },
          body: { source: 'template', template },
        });
      session.show(workspace, connectionText(workspace, { name: workspace.name, mode }));
      const { firstStep = 'run your migrations there' } = DESCRIPTORS.find((one) => one.database === database) ?? {};
      if (mode === 'tenant')
        session.remark(
          `Next: ${template ? '' : `${firstStep}, then `}tenantry tenants create acme --blueprint ${workspace.name}`,
        );
    },
  });
  verb(workspaces, 'show <name>', {
    about: 'Show a workspace, with its connection strings',
    examples: ['workspaces show shop'],
    async run(session, [id]) {
      const workspace = await session.api.get('/workspaces/{id}', { path: { id } });
      const { name, mode, version, undeployed_changes, created_at } = workspace;
      session.show(workspace, connectionText(workspace, { name, mode, version, undeployed_changes, created_at }));
    },
  });
  verb(workspaces, 'schema <name>', {
    about: "Show a workspace's tables",
    examples: ['workspaces schema shop'],
    async run(session, [id]) {
      const reply = await session.api.get('/workspaces/{id}/schema', { path: { id } });
      const parts = reply.tables.map(
        ({ name, columns }) =>
          `${printable(name)}\n${tableText(columns, ['name', 'type', 'nullable', 'default']).replace(/^/gm, '  ')}`,
      );
      session.show(reply, parts.join('\n\n') || 'No tables.');
    },
  });
  verb(workspaces, 'settings <name> [changes...]', {
    about: `Show or change settings: ${SETTINGS.join(', ')}`,
    examples: ['workspaces settings shop', 'workspaces settings shop pool_size=20 allow_temp_objects=true'],
    async run(session, [id, changes]) {
      const reply =
        changes.length > 0
          ? await session.api.post('/workspaces/{id}/settings', {
              path: { id },
              body: parseAssignments(changes, SETTINGS),
            })
          : await session.api.get('/workspaces/{id}/settings', { path: { id } });
      session.show(
        reply,
        Object.entries(reply.settings)
          .filter(([name]) => reply.available_fields.includes(name))
          .map(([name, value]) => `${name}=${JSON.stringify(value)}`)
          .join('\n'),
      );
      if (reply.pending_deploy) session.remark(`Tenants get them with the next version: tenantry deploy ${id}`);
    },
  });
  addDiffVerbs(workspaces);
  addImportVerbs(workspaces);
  verb(workspaces, 'rotate-password <name>', {
    about: "Replace a workspace's own passwords",
    examples: ['workspaces rotate-password shop --grace-seconds 600'],
    flags: rotationFlags,
    async run(session, [id], { graceSeconds }) {
      await session.confirm(rotationConsequence(id, graceSeconds));
      const reply = await session.api.post('/workspaces/{id}/rotate-password', {
        path: { id },
        body: { grace_seconds: graceSeconds },
      });
      session.show(reply, connectionText(reply, { name: reply.id }));
    },
  });
  verb(workspaces, 'delete <name>', {
    about: 'Delete a workspace that no tenant uses, with its data and versions',
    examples: ['workspaces delete shop --yes'],
    async run(session, [id]) {
      await session.confirm(`This deletes workspace "${id}", its data and its versions for good.`);
      session.done(await session.api.delete('/workspaces/{id}', { path: { id } }), `Workspace "${id}" is deleted.`);
    },
  });
}
