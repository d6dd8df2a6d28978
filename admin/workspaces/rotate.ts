import { z } from 'zod';
import { audit } from '../audit/record.js';
import { requireWorkspace } from '../blueprints/workspace-store.js';
import { makePasswords, rotatePasswords, rotationBody } from '../credentials/route-passwords.js';
import { route } from '../http/route.js';
import { connectionReply, workspaceConnection } from './describe.js';

export const rotateWorkspacePassword = route({
  method: 'post',
  path: '/workspaces/{id}/rotate-password',
  summary: "Replace a workspace's own passwords",
  reach: 'workspace',
  body: rotationBody,
  reply: connectionReply.extend({ id: z.string() }),
  async handle(request) {
    const { services, project, body, caller } = request;
    const workspace = await requireWorkspace(request, request.params.id);
    const passwords = await makePasswords(services, project);
    await services.catalog.transaction().execute(async (transaction) => {
      await rotatePasswords(transaction, workspace.route_id, passwords, body.grace_seconds);
      await audit(transaction, request, 'workspace.password.rotated', { name: workspace.name, ...body });
    });
    return { id: workspace.name, ...(await workspaceConnection(services, workspace, caller)) };
  },
});
