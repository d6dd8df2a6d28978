import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { routeName } from '../../shared/catalog/names.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { DEFAULT_ENGINE, DESCRIPTORS } from '../../shared/engines/index.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import type { RoutedWorkspace } from '../blueprints/workspace-store.js';
import { makePasswords, storePasswords } from '../credentials/route-passwords.js';
import { engineOf } from '../engine.js';
import { word } from '../http/fields.js';
import { type ProjectRequest, route } from '../http/route.js';
import { createDatabase, discardDatabase, keepDatabase, newFamily } from '../servers/databases.js';
import { chooseSharedServer, takingName } from '../servers/placement.js';
import { connectionReply, describeWorkspace, workspaceConnection, workspaceReply } from './describe.js';

const NAME_RULE = 'must be 1 to 31 of a-z, 0-9 and _, start with a letter, and have no __ and no _ at the end';

export const createWorkspace = route({
  method: 'post',
  path: '/workspaces',
  summary: 'Create a workspace',
  status: 201,
  body: z.object({
    name: z.string().regex(/^(?!.*__)(?!.*_$)[a-z][a-z0-9_]{0,30}$/, NAME_RULE),
    database: word(['PostgreSQL', 'MySQL', 'MongoDB', 'Redis']).default('PostgreSQL'),
    mode: word(['tenant', 'control']),
  }),
  reply: workspaceReply.extend(connectionReply.shape),
  async handle(request) {
    const { services, body, caller } = request;
    const engine = DESCRIPTORS.find(({ database }) => database === body.database) ?? DEFAULT_ENGINE;
    const workspace = await takingName(services, [{ engine: engine.name }], body.name, () =>
      provision(request, { ...body, engine: engine.name }),
    );
    return { ...describeWorkspace(workspace), ...(await workspaceConnection(services, workspace, caller)) };
  },
});

async function provision(
  request: ProjectRequest,
  { name, mode, engine }: Pick<Workspace, 'name' | 'mode' | 'engine'>,
): Promise<RoutedWorkspace> {
  const { services, project } = request;
  const { catalog } = services;
  const taken = (): ApiError =>
    new ApiError('conflict', `Workspace "${name}" already exists in this project; choose another name.`);
  const namesake = catalog
    .selectFrom('workspaces')
    .select('id')
    .where('project_id', '=', project.id)
    .where('name', '=', name);
  if (await namesake.executeTakeFirst()) throw taken();

  const [id, family, project_id] = [randomUUID(), newFamily(), project.id];
  const settings = engineOf({ engine }).descriptor.initialSettings;
  const server = await chooseSharedServer(services, {
    engine,
    name: routeName.workspace(name),
    captured: mode === 'tenant',
  });
  const database = await createDatabase(services, {
    server,
    name: routeName.workspace(name),
    kind: 'workspace',
    ownerId: id,
    family,
    content: 'empty',
  });
  try {
    if (mode === 'tenant') await engineOf(server).schema.workspaces.startCapture(services, database);
    const passwords = await makePasswords(services, project);
    return await catalog.transaction().execute(async (transaction) => {
      await holdProject(transaction, project_id);
      const workspace = await transaction
        .insertInto('workspaces')
        .values({ id, project_id, engine, family, name, mode })
        .onConflict((conflict) => conflict.doNothing())
        .returningAll()
        .executeTakeFirstOrThrow(taken);
      if (mode === 'tenant') {
        await transaction
          .insertInto('blueprint_versions')
          .values({ workspace_id: id, number: 0, released: true, settings })
          .execute();
      }
      await keepDatabase(transaction, database.id);
      const { route_id } = await transaction
        .insertInto('routes')
        .values({
          project_id,
          name: routeName.workspace(name),
          kind: 'workspace',
          owner_id: id,
          database_id: database.id,
          settings,
          captured: mode === 'tenant',
        })
        .returning('id as route_id')
        .executeTakeFirstOrThrow();
      await storePasswords(transaction, route_id, passwords);
      await audit(transaction, request, 'workspace.created', { name, mode });
      return { ...workspace, route_id };
    });
  } catch (error) {
    await discardDatabase(catalog, database.id).catch(() => {});
    throw error;
  }
}

/** A project's deletion either sees the new workspace, or refuses it. */
export async function holdProject(transaction: Catalog, projectId: string): Promise<void> {
  await transaction
    .selectFrom('projects')
    .select('id')
    .where('id', '=', projectId)
    .where('status', 'not in', ['deleting', 'deleted'])
    .forShare()
    .executeTakeFirstOrThrow(() => new ApiError('conflict', 'This project is being deleted; use another one.'));
}
